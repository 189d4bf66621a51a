"""The planning verbs: power, its slopes and its grids, sample size and optimal designs."""
