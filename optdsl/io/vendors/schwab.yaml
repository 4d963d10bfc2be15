name: Schwab, TD Ameritrade
about: Nested by expiry and strike, or with symbols like `MSFT_060421P215`
marks: [[quoteTimeInLong]]
columns: {updated: quoteTimeInLong}
