"""An optimiser that knows no statistics.

`restarts.maximize` takes an `Objective` and `Starts`, and returns the best `Peak` with an outcome.
`covariance` inverts the curvature there, and `implicit` says how the peak moves with the data.
Nothing here imports a family or a model.
"""
