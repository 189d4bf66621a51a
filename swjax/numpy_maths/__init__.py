"""Mathematics that must be NumPy: it decides shapes, searches, or runs once and is not worth a compilation."""
