name: Barchart
about: A strike may be `19.50C`. The file's name may give the underlying.
titles: ['^\$?(?P<root>[a-z]+)-options-']
