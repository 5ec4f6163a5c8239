"""What the models share. `model` and `likelihood` are the interface."""
