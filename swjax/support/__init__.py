"""Errors, input checks, reports, and the bridge from NumPy to the core."""
