"""Families, the mean model, and means that are averaged over random effects."""
