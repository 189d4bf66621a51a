"""The variance of a planned trial, the paper's closed forms, and the power of the Wald test."""
