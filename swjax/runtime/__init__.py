"""How the core is run from NumPy: compiled, cached, padded and in batches."""
