"""`fit` and `compare`, for univariate and multivariate families."""
