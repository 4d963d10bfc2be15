name: Your own
about: One option a row, or columns such as `call_bid` and `put_ask`. The file's name may give the expiry.
titles:
  - '(?P<expiry>\d{1,2}-[A-Za-z]{3}-\d{4})'
  - 'exp(?:iry|iration)?[-_ ](?P<expiry>\d{4}-\d\d-\d\d)'
