name: NSE
about: CSV or JSON. The CSV's name gives the underlying and the expiry.
titles: ['option-chain-[A-Za-z]+-(?P<root>[A-Z][\w&-]*?)-\d{1,2}-[A-Za-z]{3}-\d{4}']
