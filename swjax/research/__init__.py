"""A trial and its analysis as pure functions, for research code."""
