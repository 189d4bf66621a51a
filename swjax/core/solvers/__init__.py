"""The estimating equations, their solver, variances and tests."""
