"""The page for a study protocol, and the page for the paper."""
