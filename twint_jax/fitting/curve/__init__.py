"""`curve_fit`, whose result extends that of a regression."""
