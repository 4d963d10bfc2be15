name: Deribit web export
about: In English or Spanish. Needs `--coin-price`.
marks:
  - [Instrument, IV Bid, IV Ask]
  - [Instrumento, Tamaño]
coin: true
