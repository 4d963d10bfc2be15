"""What a clearing must satisfy: a rule in each file."""
