"""Families, the mean, correlation structures and their regions, and data as groups."""
