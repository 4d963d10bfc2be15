name: OKX
about: Tickers. Needs `--coin-price`.
marks: [[instId]]
columns: {symbol: instId, date: ts}
coin: true
