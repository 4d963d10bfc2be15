name: Databento
about: Export with symbols. Prices may be decimals, or in billionths.
marks: [[bid_px_00, ask_px_00]]
columns:
  bid: bid_px_00
  ask: ask_px_00
  bid_size: bid_sz_00
  ask_size: ask_sz_00
  date: [ts_recv, ts_event]
scales: {bid: 1000000000, ask: 1000000000}
words:
  blank: ["9223372036854775807"]
