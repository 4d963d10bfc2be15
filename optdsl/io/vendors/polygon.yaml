name: Polygon
about: Chain snapshots
marks: [[details.strike_price]]
columns:
  updated: last_quote.last_updated
  underlying_price: underlying_asset.price
