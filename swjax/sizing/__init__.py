"""Power, sample size and optimal designs: by the formula, and by simulation where the formula is in doubt."""
