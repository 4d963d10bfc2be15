\ optdsl: options, default formulation; stage 1, profit
\ 4 orders on 4 instruments
\ This model is incomplete: the rows of no_loss are generated while it solves, and it has only those
\ found so far. Its own optimum may break the missing ones.
\
\ Rules
\   no_loss: in this state, what the exchange owes less what it holds is at most L
\   pro_rata_ties: orders that differ only in size share their fill pro rata, wherever every other rule allows it
\
\ Columns
\   fill: units of the order that trade
\   offset: L, the most that the exchange may owe at expiry
\
\ Rows
\   no_loss: in this state, what the exchange owes less what it holds is at most L
Maximize
 profit: + 110 fill(b1) + 70 fill(b2) - 160 fill(s1) - 5 fill(s2) - offset
Subject To
 no_loss(AAPL_0): - offset <= 0
 no_loss(toward_MSFT_1): + 2 fill(b1) + fill(b2) - 3 fill(s1) <= 0
 no_loss(toward_AAPL_1): + fill(b1) + fill(b2) - fill(s1) - fill(s2) <= 0
Bounds
 0 <= fill(b1) <= 1
 0 <= fill(b2) <= 1
 0 <= fill(s1) <= 1
 0 <= fill(s2) <= 1
 offset free
End
