name: Deribit instruments
about: The list of instruments, with their tickers. Its `creation_timestamp` is the day of listing.
marks: [[instrument_name, expiration_timestamp, creation_timestamp]]
ignore: [creation_timestamp]
coin: true
