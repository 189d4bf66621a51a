"""Correlation structures and random terms, their valid regions, and the one elimination of random effects."""
