name: OptionMetrics
about: Also with WRDS labels
marks:
  - [cp_flag, strike_price]
  - [exdate, strike_price]
  - [Strike Price of the Option Times 1000]
  - [C=Call P=Put, strike_price]
columns:
  underlying: [ticker, Ticker Symbol, underlying, secid, Security ID]
  settlement: am_set_flag
scales: {strike: 1000}
