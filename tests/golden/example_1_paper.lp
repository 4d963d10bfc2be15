\ optdsl: options, paper formulation; stage 1, profit
\ 4 orders on 4 instruments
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
 profit: + 7.2 fill(b1) + 38.75 fill(b2) - 0.05 fill(s1) - 5.1 fill(s2) - offset
Subject To
 no_loss(S_0): + 150 fill(b2) - 110 fill(s2) - offset <= 0
 no_loss(S_110): + 40 fill(b2) - offset <= 0
 no_loss(S_150): + 40 fill(b1) - offset <= 0
 no_loss(S_infinity): + fill(b1) - fill(s1) <= 0
Bounds
 0 <= fill(b1) <= 1
 0 <= fill(b2) <= 1
 0 <= fill(s1) <= 1
 0 <= fill(s2) <= 1
 offset free
End
