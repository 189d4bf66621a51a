"""From a table to the validated rows of a trial."""
