"""Linear regression, and the paper's modal form of it."""
