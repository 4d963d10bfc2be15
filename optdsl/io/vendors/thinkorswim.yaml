name: thinkorswim
about: The title gives the underlying and the quote date
marks:
  - [Exp, Strike, BS, AS]
  - [Exp, Strike, BX, AX]
columns: {bid_size: BS, ask_size: AS}
titles: ['option quote for (?P<root>\S+) on (?P<date>\d\d?/\d\d?/\d{2,4})']
