"""The validated, immutable descriptions of a trial and its analysis, and their lowering to a model."""
