"""A model's trials, drawn, fitted and tested in batches. Nothing here sees a `Trial` or an `Analysis`."""
