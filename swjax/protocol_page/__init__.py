"""The page for a study protocol."""
