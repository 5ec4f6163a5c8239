"""A user's own log density."""
