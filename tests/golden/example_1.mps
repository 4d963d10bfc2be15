* optdsl: options, default formulation; stage 1, profit
* 4 orders on 4 instruments
*
* Rules
*   no_loss: in this state, what the exchange owes less what it holds is at most L
*   pro_rata_ties: orders that differ only in size share their fill pro rata, wherever every other rule allows it
*
* Columns
*   fill: units of the order that trade
*   owed: the net payoff that the exchange owes at this price
*   slope: the slope of that payoff just above this price
*   offset: L, the most that the exchange may owe at expiry
*
* Rows
*   no_loss: in this state, what the exchange owes less what it holds is at most L
*   carry_owed: what is owed follows from the strike before, and its slope
*   carry_slope: the slope changes by the options struck here
* MPS minimises, so this objective is the negative of profit.
NAME optdsl FREE
ROWS
 N profit
 L no_loss(S_0)
 L no_loss(S_110)
 L no_loss(S_150)
 L no_loss(S_infinity)
 E carry_owed(S_0)
 E carry_owed(S_110)
 E carry_owed(S_150)
 E carry_slope(S_0)
 E carry_slope(S_110)
 E carry_slope(S_150)
COLUMNS
 fill(b1) profit -7.2
 fill(b1) carry_slope(S_110) 1
 fill(b2) profit -38.75
 fill(b2) carry_owed(S_0) 150
 fill(b2) carry_slope(S_0) -1
 fill(b2) carry_slope(S_150) 1
 fill(s1) profit 0.05
 fill(s1) carry_slope(S_150) -1
 fill(s2) profit 5.1
 fill(s2) carry_owed(S_0) -110
 fill(s2) carry_slope(S_0) 1
 fill(s2) carry_slope(S_110) -1
 owed(S_0) no_loss(S_0) 1
 owed(S_0) carry_owed(S_0) -1
 owed(S_0) carry_owed(S_110) 1
 owed(S_110) no_loss(S_110) 1
 owed(S_110) carry_owed(S_110) -1
 owed(S_110) carry_owed(S_150) 1
 owed(S_150) no_loss(S_150) 1
 owed(S_150) carry_owed(S_150) -1
 slope(S_0) carry_owed(S_110) 110
 slope(S_0) carry_slope(S_0) -1
 slope(S_0) carry_slope(S_110) 1
 slope(S_110) carry_owed(S_150) 40
 slope(S_110) carry_slope(S_110) -1
 slope(S_110) carry_slope(S_150) 1
 slope(S_150) no_loss(S_infinity) 1
 slope(S_150) carry_slope(S_150) -1
 offset profit 1
 offset no_loss(S_0) -1
 offset no_loss(S_110) -1
 offset no_loss(S_150) -1
RHS
BOUNDS
 LO BND fill(b1) 0
 UP BND fill(b1) 1
 LO BND fill(b2) 0
 UP BND fill(b2) 1
 LO BND fill(s1) 0
 UP BND fill(s1) 1
 LO BND fill(s2) 0
 UP BND fill(s2) 1
 FR BND owed(S_0)
 FR BND owed(S_110)
 FR BND owed(S_150)
 FR BND slope(S_0)
 FR BND slope(S_110)
 FR BND slope(S_150)
 FR BND offset
ENDATA
