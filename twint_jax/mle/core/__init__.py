"""What every model is written with: jets, sums, parameters and statuses."""
