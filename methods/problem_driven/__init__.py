"""The steps of problem-driven selection: remember decisions, then fit a set that ranks them."""
