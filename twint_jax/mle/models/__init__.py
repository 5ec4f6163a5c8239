"""A folder for the mathematics of each model, and `common` for what they share."""
