"""What can be learnt of a function from the program that JAX traces it to. It knows no model."""
