"""The Wald test and the randomisation test."""
