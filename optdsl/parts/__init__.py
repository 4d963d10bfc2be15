"""The rules, objectives, pricings and searches that any mechanism may use."""
