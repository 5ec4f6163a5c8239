"""One univariate family, with no covariates."""
