name: ib_insync tickers
about: Each contract is written out in one cell
marks: [[contract, bidSize, askSize]]
columns: {date: time}
parts:
  contract:
    - "[( ]symbol='(?P<underlying>[^']+)'"
    - "tradingClass='(?P<root>[^']+)'"
    - "lastTradeDateOrContractMonth='(?P<expiry>[0-9]+)"
    - "strike=(?P<strike>[0-9.]+)"
    - "right='(?P<type>[A-Z]+)'"
    - "multiplier='(?P<contract_size>[0-9]+)'"
