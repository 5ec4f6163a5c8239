"""The one migration: from the state that any earlier release pickled, to today's."""

import numpy as np

from twint_jax.fitting.results.stored_names import State


def _model_from_format_1(old: State) -> tuple[str, State]:
    """Format 1 had one record of flags for every kind of model."""
    if old["via_skewness"]:
        return "modal", {"family": old["family"], "columns": old["coefficients"]}
    shared = {"family": old["family"], "holds_scale": old["scale_anchored"]}
    if old["coefficients"]:
        columns = {"columns": old["coefficients"], "dispersion_columns": old["dispersions"]}
        return "linear", shared | columns
    if old["family"].startswith("multivariate"):
        return "elliptical", shared | {"dim": old["dim"]}
    return "plain", shared | {"holds_loc": old["loc_anchored"]}


def _from_format_1(state: State) -> State:
    """Format 1 had pandas' own objects for labels, which `from_plain` lets through."""
    kind, model = _model_from_format_1(state["model"])
    series = state["series"]
    designs = {name: series[name] for name in ("design", "dispersion") if series[name] is not None}
    return state | {
        "kind": kind,
        "model": model,
        "cov_type": "sandwich" if state["model"]["sandwich"] else "observed",
        "lags": 0,
        "parts": None,
        "data": {"y": series["y"], "weights": series["weights"], "covariates": designs},
        "fixed": series["fixed"],
        "start": series["start"],
    }


def _root_of(correlation: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(np.nan_to_num(correlation))
    root = directions * np.sqrt(np.maximum(variances, 0))[:, None]
    return np.where(np.isnan(correlation).any(axis=2, keepdims=True), np.nan, root)


def _from_format_3(state: State) -> State:
    """Up to format 3 the kind of model told the estimator, and each detail was a field."""
    solution = dict(state["solution"])
    set_aside = solution.get("set_aside")
    solution["root"] = _root_of(solution["correlation"])
    details = {"root_is_rough": np.ones(len(solution["status"]), bool)}
    is_robust = state["kind"].startswith("robust")
    return state | {
        "estimator": "robust" if is_robust else "ml",
        "remote": None,
        "is_sampled": False,
        "order": None,
        "prior": None,
        "solution": solution
        | {"details": details | ({"set_aside": set_aside} if is_robust else {})},
    }


def migrated(state: State) -> State:
    """Names that are no longer read may stay in it."""
    if state["format"] == 1:
        state = _from_format_1(state)
    return _from_format_3(state) if state["format"] <= 3 else state
