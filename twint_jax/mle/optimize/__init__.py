"""An optimiser that knows no statistics."""
