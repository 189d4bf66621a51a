"""Running chunks of replicates on devices or Dask, counting them, and saving the counts."""
