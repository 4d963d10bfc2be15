\ optdsl: batch, default formulation; stage 1, value
\ 3 orders on 3 instruments
\
\ Rules
\   balance: as much of each instrument, or atom, is bought as is sold
\   limit_or_rest: an order trades only at prices that meet its limit
\
\ Cuts
\   ladder: on one pair, an order trades only if those with more generous limits may
\
\ Columns
\   price: the instrument's uniform price
\   value: the value that the order trades
\   trading: 1 if the order's limit is met, and it may trade
\   resting: 1 if the order does not trade
\
\ Rows
\   balance: as much of each instrument, or atom, is bought as is sold
\   limit_or_rest: an order either trades or rests
\   limit_met: a trading order's limit is met
\   no_trade: a resting order does not trade
\   within_size: an order trades at most what it offers
\   limit_unbeaten: a resting order's limit is not beaten
\   value_cut: value goes round in rings, so on average the limits must overlap
Maximize
 value: + value(a) + value(b) + value(c)
Subject To
 balance(A): + value(a) - value(b) = 0
 balance(B): + value(b) - value(c) = 0
 balance(USD): - value(a) + value(c) = 0
 limit_or_rest(a): + trading(a) + resting(a) = 1
 limit_or_rest(b): + trading(b) + resting(b) = 1
 limit_or_rest(c): + trading(c) + resting(c) = 1
 limit_met(a): + price(A) - 12 price(USD) + 8 trading(a) <= 8
 limit_met(b): - 1.1 price(A) + price(B) + 14.5 trading(b) <= 14.5
 limit_met(c): - price(B) + 9 price(USD) + 4 trading(c) <= 4
 no_trade(a): + value(a) - 200 trading(a) <= 0
 no_trade(b): + value(b) - 200 trading(b) <= 0
 no_trade(c): + value(c) - 200 trading(c) <= 0
 within_size(a): - 10 price(A) + value(a) - 50 trading(a) <= -50
 within_size(b): - 10 price(B) + value(b) - 50 trading(b) <= -50
 within_size(c): - 10 price(B) + value(c) - 50 trading(c) <= -50
 limit_unbeaten(a): + price(A) - 12 price(USD) + 7 trading(a) >= 0
 limit_unbeaten(b): - 1.1 price(A) + price(B) + 17 trading(b) >= 0
 limit_unbeaten(c): - price(B) + 9 price(USD) + 11 trading(c) >= 0
 value_cut: + 0.1823215568939546 value(a) + 0.0953101799043249 value(b) + 0.10536051575782635 value(c) >= 0
Bounds
 5 <= price(A) <= 20
 5 <= price(B) <= 20
 price(USD) = 1
 0 <= value(a) <= 200
 0 <= value(b) <= 200
 0 <= value(c) <= 200
 0 <= trading(a) <= 1
 0 <= trading(b) <= 1
 0 <= trading(c) <= 1
 0 <= resting(a) <= 1
 0 <= resting(b) <= 1
 0 <= resting(c) <= 1
General
 trading(a) trading(b) trading(c) resting(a) resting(b) resting(c)
End
