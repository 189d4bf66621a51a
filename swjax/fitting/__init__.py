"""Fitting the data of a real trial, and the result."""
