name: ib_insync
about: Contracts with their tickers
marks: [[lastTradeDateOrContractMonth]]
columns: {expiry: lastTradeDateOrContractMonth}
