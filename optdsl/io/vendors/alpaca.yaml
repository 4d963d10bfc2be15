name: Alpaca
about: Snapshots keyed by symbol
marks: [[latestQuote.bp, latestQuote.ap]]
columns:
  bid: latestQuote.bp
  ask: latestQuote.ap
  bid_size: latestQuote.bs
  ask_size: latestQuote.as
  updated: latestQuote.t
