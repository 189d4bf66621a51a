"""A trial and its analysis, lowered once to arrays. Nothing here, or below, sees a `Trial` or an `Analysis`."""
