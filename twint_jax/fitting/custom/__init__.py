"""`maximize`, for a user's own log density."""
