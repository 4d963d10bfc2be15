name: Nasdaq
about: Each row's link gives the root and the expiry
marks: [[drillDownURL]]
columns: {symbol: drillDownURL}
