name: Upstox
about: A row for each strike, with both sides in it
rows: data.{type}
marks: [[underlying_key, market_data.bid_price]]
parts:
  underlying_key: '\|(?P<underlying>.+)'
constants: {style: european}
words:
  call: [call_options]
  put: [put_options]
