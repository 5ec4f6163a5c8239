"""`regress`, with its designs and formulas."""
