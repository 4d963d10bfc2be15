version: 1
mechanism: auction
epsilon: 0.01
instruments:
  F: {type: forward, underlying: XYZ, strike: 0, previous: 100.0}
  C100: {type: call, underlying: XYZ, strike: 100, previous: 8.0}
  C110: {type: call, underlying: XYZ, strike: 110, previous: 4.0}
  P100: {type: put, underlying: XYZ, strike: 100}
orders:
- id: spread
  side: buy
  legs: {C100: 1, C110: -1}
  quantity: 10
  limit: 4.5
- {id: call, side: buy, instrument: C110, quantity: 10, limit: 4.2}
- {id: put, side: sell, instrument: P100, quantity: 15, limit: 7.9}
- {id: forward, side: sell, instrument: F, quantity: 10, limit: 99.8}
- {id: low, side: buy, instrument: C100, quantity: 5, limit: 7}
