"""What all results share: the base classes, their display, warnings and storage."""
