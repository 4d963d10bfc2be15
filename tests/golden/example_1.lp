\ optdsl: options, default formulation; stage 1, profit
\ 4 orders on 4 instruments
\
\ Rules
\   no_loss: in this state, what the exchange owes less what it holds is at most L
\   pro_rata_ties: orders that differ only in size share their fill pro rata, wherever every other rule allows it
\
\ Columns
\   fill: units of the order that trade
\   owed: the net payoff that the exchange owes at this price
\   slope: the slope of that payoff just above this price
\   offset: L, the most that the exchange may owe at expiry
\
\ Rows
\   no_loss: in this state, what the exchange owes less what it holds is at most L
\   carry_owed: what is owed follows from the strike before, and its slope
\   carry_slope: the slope changes by the options struck here
Maximize
 profit: + 7.2 fill(b1) + 38.75 fill(b2) - 0.05 fill(s1) - 5.1 fill(s2) - offset
Subject To
 no_loss(S_0): + owed(S_0) - offset <= 0
 no_loss(S_110): + owed(S_110) - offset <= 0
 no_loss(S_150): + owed(S_150) - offset <= 0
 no_loss(S_infinity): + slope(S_150) <= 0
 carry_owed(S_0): + 150 fill(b2) - 110 fill(s2) - owed(S_0) = 0
 carry_owed(S_110): + owed(S_0) - owed(S_110) + 110 slope(S_0) = 0
 carry_owed(S_150): + owed(S_110) - owed(S_150) + 40 slope(S_110) = 0
 carry_slope(S_0): - fill(b2) + fill(s2) - slope(S_0) = 0
 carry_slope(S_110): + fill(b1) - fill(s2) + slope(S_0) - slope(S_110) = 0
 carry_slope(S_150): + fill(b2) - fill(s1) + slope(S_110) - slope(S_150) = 0
Bounds
 0 <= fill(b1) <= 1
 0 <= fill(b2) <= 1
 0 <= fill(s1) <= 1
 0 <= fill(s2) <= 1
 owed(S_0) free
 owed(S_110) free
 owed(S_150) free
 slope(S_0) free
 slope(S_110) free
 slope(S_150) free
 offset free
End
