"""What is inferred from a fit by arithmetic or by refitting: intervals and tests."""
