"""The formula for a planned trial's variance, and the closed forms of the paper."""
