"""Hypotheses, the Wald test and its power, the randomisation test, and the test of several contrasts."""
