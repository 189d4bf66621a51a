"""Trial data, reduced to groups or to cells."""
