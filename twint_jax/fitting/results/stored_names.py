"""The name under which a pickle holds each field of our private classes.

A table goes from the stored name to the field. The stored names are the format, and never change:
to rename a field, change only the right side. A field that is not listed is not stored.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]
Names: TypeAlias = Mapping[str, str]

# Each kind of model has some of these.
MODEL = {
    "family": "family",
    "holds_scale": "holds_scale",
    "holds_loc": "holds_loc",
    "dim": "dim",
    "columns": "columns",
    "dispersion_columns": "dispersion_columns",
    "asymmetric": "asymmetric",
    "initial": "initial",
    "bounds": "bounds",
    "rows": "rows",
    "is_spoilt_by_padding": "is_spoilt_by_padding",
    "size": "size",
    "predictors": "predictors",
    "indices": "indices",
    "shapes": "shapes",
    "entries": "entries",
    "takes_dict": "takes_dict",
    "constants": "constants",
    "allows_kinks": "allows_kinks",
    "is_for_robust_errors": "is_for_robust_errors",
}
SETTINGS = {"cov_type": "cov_type", "lags": "lags", "is_sampled": "is_sampled"}
SERIES = {"fixed": "fixed", "start": "start", "prior": "prior"}
TASK = {"estimator": "estimator", "remote": "remote", "order": "order", "batch": "batch"}
DATA = {"y": "y", "weights": "weights", "covariates": "covariates", "clusters": "clusters"}
MEASUREMENT = {
    "sigma": "sigma",
    "censored": "censored",
    "resolution": "resolution",
    "low": "low",
    "high": "high",
}
PARTS = {"order": "order", "starts": "starts", "lengths": "lengths", "are_windows": "are_windows"}
LABELS = {
    "series": "series",
    "rows": "rows",
    "coordinates": "coordinates",
    "coef": "coef",
    "dispersion_coef": "dispersion_coef",
    "parts": "parts",
    "dims": "dims",
    "row_dim": "row_dim",
    "other_coordinates": "other_coordinates",
}
SOLUTION = {
    "values": "values",
    "stderr": "stderr",
    "root": "root",
    "loglik": "loglik",
    "nobs": "nobs",
    "status": "status",
    "steps": "steps",
}
# The keys of `Solution.details` that a result reads. The rest served only the fit.
DETAILS = {
    "df": "df",
    "spread": "spread",
    "is_short": "is_short",
    "set_aside": "set_aside",
    "disputed": "disputed",
    "without_disputed": "without_disputed",
    "misnamed": "misnamed",
    "root_is_rough": "root_is_rough",
}


def stored(fields: Mapping[str, object], names: Names) -> State:
    return {name: fields[field] for name, field in names.items() if field in fields}


def as_fields(state: State, names: Names) -> State:
    return {field: state[name] for name, field in names.items() if name in state}
