name: Dhan
about: Nested by strike and then by side
rows: data.oc.{strike}.{type}
marks: [[top_bid_price, top_ask_price]]
columns:
  bid: top_bid_price
  ask: top_ask_price
  bid_size: top_bid_quantity
  ask_size: top_ask_quantity
