"""What a result keeps of its task, in memory and in a pickle.

A pickle is a versioned dict of NumPy and built-in types. It names no class of ours but the result's
own, so that the private ones are free to change.
"""

import dataclasses
import zlib
from typing import Any, TypeAlias

import jax
import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.labels import as_index
from twint_jax.fitting.inputs.named_axes import Coordinate
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.parts import Parts
from twint_jax.fitting.results.portable import from_plain, to_plain
from twint_jax.mle._solve import Settings
from twint_jax.mle.core.status import STATUSES
from twint_jax.mle.models.common.model import MODELS, Model
from twint_jax.mle.models.common.rows import Data, Measurement, Series
from twint_jax.mle.models.common.solution import Solution

State: TypeAlias = dict[str, Any]

FORMAT = 4
_COPY_LIMIT = 2**20  # larger inputs are kept by reference, so that memory stays flat
_SAMPLE_SIZE = 509  # a prime, so that a sample does not keep to one column


def keep(task: Task) -> Task:
    """The task for later refits, safe from changes that the caller makes to small inputs."""
    series = jax.tree.map(lambda a: a if a.size > _COPY_LIMIT else a.copy(), task.series)
    settings = dataclasses.replace(task.settings, optimizer=None)
    return dataclasses.replace(task, series=series, settings=settings)


def _sample(array: np.ndarray) -> bytes:
    places = np.linspace(0, array.size - 1, _SAMPLE_SIZE).astype(int)
    return array[np.unravel_index(places, array.shape)].tobytes()


def fingerprint(task: Task) -> int:
    """A checksum of a sample of the inputs that are kept by reference."""
    series = task.series
    covariates = [series.data.covariates[name] for name in sorted(series.data.covariates)]
    # Pickles hold the checksum, so this order is part of their format.
    arrays = [series.data.y, series.fixed, series.start, series.data.weights, *covariates]
    arrays += [*series.data.measurement, series.data.clusters]
    large = [array for array in arrays if array is not None and array.size > _COPY_LIMIT]
    return zlib.crc32(b"".join(map(_sample, large)))


def _stored_fields(model: Model) -> State:
    fields = (field for field in dataclasses.fields(model) if field.metadata.get("is_stored", True))
    return {field.name: getattr(model, field.name) for field in fields}


def pack(task: Task, solution: Solution[np.ndarray]) -> State:
    by_axis = vars(task.labels) | {"coef": as_index(task.labels.coef)}
    return {
        "format": FORMAT,
        "kind": task.model.kind,
        "model": _stored_fields(task.model),
        "estimator": task.estimator,
        "remote": task.remote,
        "cov_type": task.settings.cov_type,
        "lags": task.settings.lags,
        "is_sampled": task.settings.is_sampled,
        "data": task.data._asdict() | {"measurement": task.data.measurement._asdict()},
        "parts": task.parts and task.parts._asdict(),
        "order": task.order,
        "fixed": task.series.fixed,
        "start": task.series.start,
        "prior": task.series.prior,
        "batch": task.batch,
        "labels": {name: to_plain(labels) for name, labels in by_axis.items()},
        "dtype": task.dtype.name,
        "solution": solution._asdict(),
        "statuses": STATUSES,
    }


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
    solution.pop("may_have_remote_rows", None)
    solution.pop("information_lost", None)
    set_aside = solution.pop("set_aside", None)
    solution["root"] = _root_of(solution.pop("correlation"))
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


def _labels(stored: State) -> Labels:
    # Format 3 has a field "hidden", which is always empty.
    labels = Labels(**{name: from_plain(each) for name, each in stored.items() if name != "hidden"})
    coordinates = tuple(Coordinate(*fields) for fields in labels.other_coordinates)
    return dataclasses.replace(labels, other_coordinates=coordinates)


def unpack(state: State) -> tuple[Task, Solution[np.ndarray]]:
    if state["format"] == 1:
        state = _from_format_1(state)
    if state["format"] <= 3:
        state = _from_format_3(state)
    if state["format"] > FORMAT or state["kind"] not in MODELS:
        raise ValueError("This result was saved by a newer twint_jax; upgrade to open it.")
    data = state["data"] | {"measurement": Measurement(**state["data"].get("measurement", {}))}
    task = Task(
        model=MODELS[state["kind"]](**state["model"]),
        settings=Settings(
            cov_type=state["cov_type"], lags=state["lags"], is_sampled=state["is_sampled"]
        ),
        series=Series(
            data=Data(**data), fixed=state["fixed"], start=state["start"], prior=state["prior"]
        ),
        batch=state["batch"],
        labels=_labels(state["labels"]),
        dtype=np.dtype(state["dtype"]),
        parts=state["parts"] and Parts(**state["parts"]),
        order=state["order"],
        estimator=state["estimator"],
        remote=state["remote"],
    )
    solution = Solution(**state["solution"])
    codes = np.array([STATUSES.index(name) for name in state["statuses"]], np.int8)
    return task, solution._replace(status=codes[solution.status])
