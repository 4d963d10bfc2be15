\ optdsl: auction, default formulation; stage 1, volume
\ 3 orders on 3 instruments
\
\ Rules
\   balance: as much of each instrument, or atom, is bought as is sold
\   in_the_money: an order trades only at prices that meet its limit
\   priority: an interval is filled in full if the next one is in the money
\   pro_rata: the orders of an interval fill in proportion to their size; with lots, to within less than one lot
\
\ Cuts
\   value_cut: payments net to zero, so what traders would pay at the last limit in the money is at least zero
\   no_clash: no prices put these two or three intervals in and out of the money in this way
\
\ Columns
\   price: the instrument's uniform price
\   fill: units of the order that trade
\   in_money: 1 if the prices meet this interval's limit; it is named by its first order
\
\ Rows
\   replica: an instrument costs what its replica does
\   balance: as much of each instrument, or atom, is bought as is sold
\   limit_met: w.p is at most the limit of each interval in the money
\   limit_missed: w.p is epsilon or more past the limit of each that is not
\   only_in_money: only an interval in the money trades
\   value_cut: payments net to zero, so what traders would pay at the last limit in the money is at least zero
\   no_clash: no prices put these two or three intervals in and out of the money in this way
Maximize
 volume: + fill(call) + fill(put) + fill(forward)
Subject To
 replica(P): + price(F) - price(C) + price(P) = 100
 balance(C): + fill(call) - fill(put) = 0
 balance(F): + fill(put) - fill(forward) = 0
 limit_met(sell_C_less_F): + 0.5 price(F) - 0.5 price(C) + 28.5 in_money(sell_C_less_F,put) <= 75
 limit_met(buy_C): + price(C) + 138 in_money(buy_C,call) <= 150
 limit_met(sell_F): - price(F) + 54.5 in_money(sell_F,forward) <= -50
 limit_missed(sell_C_less_F): + 0.5 price(F) - 0.5 price(C) + 96.51 in_money(sell_C_less_F,put) >= 46.51
 limit_missed(buy_C): + price(C) + 12.01 in_money(buy_C,call) >= 12.01
 limit_missed(sell_F): - price(F) + 45.51 in_money(sell_F,forward) >= -104.49
 only_in_money(sell_C_less_F,put): + 2 fill(put) - 20 in_money(sell_C_less_F,put) <= 0
 only_in_money(buy_C,call): + fill(call) - 10 in_money(buy_C,call) <= 0
 only_in_money(sell_F,forward): + fill(forward) - 10 in_money(sell_F,forward) <= 0
 value_cut(payments): + 12 fill(call) + 93 fill(put) - 104.5 fill(forward) >= 0
 no_clash(forward_out,call_out,put_out): - in_money(sell_C_less_F,put) - in_money(buy_C,call)
    - in_money(sell_F,forward) <= -1
Bounds
 50 <= price(F) <= 150
 0 <= price(C) <= 150
 0 <= price(P) <= 100
 0 <= fill(call) <= 10
 0 <= fill(put) <= 10
 0 <= fill(forward) <= 10
 0 <= in_money(sell_C_less_F,put) <= 1
 0 <= in_money(buy_C,call) <= 1
 0 <= in_money(sell_F,forward) <= 1
General
 in_money(sell_C_less_F,put) in_money(buy_C,call) in_money(sell_F,forward)
End
