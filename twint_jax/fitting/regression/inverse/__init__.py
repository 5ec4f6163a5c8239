"""Reading a fitted line or curve backwards, from a reading to the x that gave it."""
