"""The formula for power, with its slopes, its grids and its cautions."""
