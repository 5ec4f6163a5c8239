"""Running a batch of fits: its description, its chunks, and the compiled programs for them."""
