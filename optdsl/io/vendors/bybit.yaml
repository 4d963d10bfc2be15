name: Bybit
about: Tickers
marks: [[bid1Price, ask1Price]]
coin: false
