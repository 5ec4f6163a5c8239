"""What a model is: the classes that it fills in, and what it is given and returns."""
