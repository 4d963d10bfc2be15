name: Cboe
about: >-
  In quote tables the title gives the quote date, and a composite quote replaces those of single exchanges.
  DataShop files have two snapshots, of which `--snapshot` picks one.
titles: ['(?i)(?P<date>[a-z]{3,9} \d\d?,? +\d{4}) (?:@|at) \d']
