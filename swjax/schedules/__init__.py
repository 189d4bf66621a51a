"""What follows from a schedule: its treatments, the terms of the mean, and the allocations. It decides shapes."""
