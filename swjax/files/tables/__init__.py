"""From a file in any format, as its owner saved it, to a table of cells."""
