name: Nasdaq Nordic
about: The letter for the month tells a call from a put
marks: [[Name, Exp., Strike, Bid, Ask]]
parts:
  Name: '^(?P<root>[A-Z]+(?:25|30)?)\d(?P<type>[A-X])(?:\d\dY)?\d[\d.,]*[A-Z]?$'
words:
  call: [A, B, C, D, E, F, G, H, I, J, K, L]
  put: [M, "N", O, P, Q, R, S, T, U, V, W, X]
