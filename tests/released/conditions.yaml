version: 1
mechanism: options
offset: free
rate: 0.02
years: 0.5
instruments:
  C(X,110,2030-02-15): {type: call, underlying: X, strike: 110, expiry: '2030-02-15'}
  C(X,100,2030-02-15): {type: call, underlying: X, strike: 100, expiry: '2030-02-15'}
  C(X,105,2030-02-15): {type: call, underlying: X, strike: 105, expiry: '2030-02-15'}
  call_spread(X,100,110,2030-02-15):
    type: product
    legs: {'C(X,100,2030-02-15)': 1, 'C(X,110,2030-02-15)': -1}
  BC(X,120,2030-02-15): {type: binary_call, underlying: X, strike: 120, expiry: '2030-02-15'}
  P(X,90,2030-02-15): {type: put, underlying: X, strike: 90, expiry: '2030-02-15'}
  PL(X,100:0,120:5,0,2030-02-15):
    type: piecewise_linear
    underlying: X
    points:
    - [100, 0]
    - [120, 5]
    slope: 0
    expiry: '2030-02-15'
  C(X,120,2030-02-15): {type: call, underlying: X, strike: 120, expiry: '2030-02-15'}
orders:
- {id: lots, side: buy, instrument: 'C(X,110,2030-02-15)', quantity: 10, limit: 6, lot: 3, account: ann}
- {id: least, side: sell, instrument: 'C(X,100,2030-02-15)', quantity: 10, limit: 4, min_fill: 0.25, duration: one_auction}
- {id: whole, side: sell, instrument: 'C(X,105,2030-02-15)', quantity: 2, limit: 10/3, all_or_none: true}
- {id: product, side: buy, instrument: 'call_spread(X,100,110,2030-02-15)', quantity: 2, limit: 3}
- id: legs
  side: buy
  legs: {'BC(X,120,2030-02-15)': 1, 'P(X,90,2030-02-15)': -1}
  quantity: 1
  limit: -5
- {id: graph, side: buy, instrument: 'PL(X,100:0,120:5,0,2030-02-15)', quantity: 1, limit: 2}
- {id: ladder#1, side: buy, instrument: 'C(X,120,2030-02-15)', quantity: 1, limit: 5}
- {id: ladder#2, side: buy, instrument: 'C(X,120,2030-02-15)', quantity: 2, limit: 4.5}
conditions:
- type: one_cancels_other
  orders: [least, whole]
- type: position_limit
  account: ann
  limit: 7
  instrument: C(X,110,2030-02-15)
  held: {'C(X,110,2030-02-15)': 1}
