name: Tardis
about: Premiums in coin or in dollars, as the quotes show
marks: [[local_timestamp, underlying_index]]
