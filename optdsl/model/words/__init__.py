"""The five kinds of part, and the mechanism that is made of them."""
