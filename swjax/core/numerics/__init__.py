"""Lanes, small matrices and random numbers."""
