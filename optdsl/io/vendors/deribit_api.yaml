name: Deribit API
about: Each row's `underlying_price` converts the premiums
marks: [[instrument_name]]
coin: true
