"""The planners that plan afresh at every step: the paper's, and the baselines. `policy` runs them."""
