"""Finds the parameters' shapes, and the columns, that suit a user's density, by tracing it."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sized
from typing import TYPE_CHECKING

import numpy as np

from twint_jax.fitting.custom.reader import NamedSeries, read_named_series
from twint_jax.fitting.execution import tracing
from twint_jax.fitting.execution.building import Options, common_batch
from twint_jax.fitting.execution.environment import check_dtype
from twint_jax.fitting.inputs import functions, spelling, values
from twint_jax.fitting.inputs.frames import as_frame, computed
from twint_jax.fitting.inputs.functions import bounds_by_name
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import read
from twint_jax.fitting.results.labelling import TABLE_COLUMNS
from twint_jax.mle.models.custom.model import CustomModel

if TYPE_CHECKING:
    from twint_jax.fitting.inputs.columns import Columns

Shapes = dict[str, tuple[int, ...]]

_MOST_READINGS = 64


def _check_parameters(start: object, fixed: object) -> dict[str, object]:
    """A value for every parameter. One that is held needs no start."""
    if not isinstance(start, Mapping) or not start:
        raise TypeError(f'start must be a dict such as {{"loc": 0.0}}, not {start!r:.60}.')
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f'fixed must be a dict such as {{"scale": 1.0}}, not {fixed!r:.60}.')
    for name in start:
        if not isinstance(name, str) or name in TABLE_COLUMNS:
            raise ValueError(
                f"start names {name!r}; a parameter's name must be text, and none of "
                f"{', '.join(TABLE_COLUMNS)}, which results use."
            )
    return dict(start)


def _possible_shapes(
    name: str, value: object, series: NamedSeries, batch: tuple[int, ...]
) -> list[tuple[int, ...]]:
    """The shapes that a parameter with this start may have, the likeliest first."""
    labels = series.seen.labels
    table = values.read_by_series(f"start[{name!r}]", value, labels)
    shape = table.values.shape
    if np.isnan(table.values).all() and table.values.size:
        raise ValueError(f"start[{name!r}] is NaN; give a value at which the density is finite.")
    if series.seen.parts is not None and values.is_by_label(table, labels):
        return [shape[len(shape) if labels.parts is not None else 1 :]]
    if shape and shape == batch:
        is_labelled = table.index is not None and series.seen.labels.series is not None
        is_long = len(shape) > 1 or 2 * shape[0] > series.seen.length
        return [()] if is_labelled or is_long else [shape, ()]
    if len(shape) > 1 and shape[:-1] != batch:
        raise ValueError(
            f"start[{name!r}] has shape {shape}; a parameter is a scalar or a vector, and its "
            f"start is shared, or has the batch's shape {batch} before that."
        )
    return [shape[-1:]]


def _readings(
    start: Mapping[str, object], series: NamedSeries, batch: tuple[int, ...]
) -> Iterator[Shapes]:
    """A start as long as the batch is a vector if the function takes one, or else one a series."""
    choices = [_possible_shapes(name, value, series, batch) for name, value in start.items()]
    yield from (
        dict(zip(start, shapes))
        for shapes in itertools.islice(itertools.product(*choices), _MOST_READINGS)
    )
    yield {name: possible[-1] for name, possible in zip(start, choices)}


def _with_shapes(
    bare: CustomModel,
    function: Callable[..., object],
    shapes: Shapes,
    bounds: object,
    dtype: np.dtype,
) -> CustomModel:
    """The model, once its function is seen to give a term for each row."""
    functions.check_size("start", sum(int(np.prod(shape)) for shape in shapes.values()))
    limits = itertools.chain(*bounds_by_name(bounds, shapes).values())
    model = dataclasses.replace(bare, shapes=tuple(shapes.items()), bounds=tuple(limits))
    try:
        shape = tracing.output_shape("log_density", model, function, model.rows, dtype)
    except KeyError as error:
        arrays = [str(name) for name, *_ in model.entries if name]
        raise KeyError(
            f"log_density asks for {error}, and the parameters are {', '.join(shapes)}; give each "
            "a value in start, even if it is fixed."
            + (f" The data have {', '.join(arrays)}." if arrays else "")
        ) from error
    if len(shape) != 1 or not 0 < shape[0] <= model.rows:
        raise ValueError(
            f"log_density returns shape {shape}, but a series has {model.rows} observations; "
            "write it for one series, and return a term for each observation, not their sum."
        )
    return model


def model_of(
    function: Callable[..., object],
    data: object,
    series: NamedSeries,
    options: Options,
    bounds: object,
) -> CustomModel:
    start = _check_parameters(options.start, options.fixed)
    dtype = check_dtype(options.dtype)
    fixed = options.fixed if isinstance(options.fixed, Mapping) else {}
    constants = [
        name
        for name in start
        if name in fixed and not np.isnan(read("fixed", fixed[name]).values).any()
    ]
    bare = CustomModel(
        family=str(getattr(function, "__name__", "custom")).strip("<>"),
        bounds=(),
        shapes=(),
        entries=tuple(map(tuple, series.entries)),  # type: ignore[arg-type]
        takes_dict=isinstance(data, Mapping),
        rows=series.seen.length,
        constants=tuple(constants),
    )
    error: Exception
    batch = series.seen.batch_with_parts(common_batch(bare, series.seen.data))
    for shapes in _readings(start, series, batch):
        try:
            model = _with_shapes(bare, function, shapes, bounds, dtype)
        except (ValueError, TypeError, IndexError) as refusal:
            error = refusal
        else:
            return model
    raise error


def _by_name(
    function: Callable[..., object],
    columns: Columns,
    given: RowArguments,
    options: Options,
    bounds: object,
) -> dict[str, object]:
    """The columns that the function asks its series for; none, if it takes each as a series.

    The others are left out, since they may hold text, and their gaps should drop no row.
    """
    asked: dict[str, object] = {}
    parts = RowArguments(by=given.by, window=given.window, step=given.step)
    while True:  # each round adds a column, or is the last
        trial = asked or {"": np.zeros(columns.frame.length)}
        series = read_named_series(trial, -1, parts)
        try:
            model_of(function, trial, series, options, bounds)
        except KeyError as error:
            name = error.__cause__.args[0] if error.__cause__ else None
            if isinstance(name, str) and name in columns.names - asked.keys():
                asked[name] = columns.as_argument(name)
                continue
            if isinstance(name, str):
                raise KeyError(
                    error.args[0] + spelling.about_columns(name, columns.names)
                ) from error
        except Exception:  # it wants an array, or has a fault that the real reading will show
            pass
        return asked


def read_as_taken(
    function: Callable[..., object],
    data: object,
    axis: int | str,
    given: RowArguments,
    options: Options,
    bounds: object,
) -> tuple[object, NamedSeries]:
    """The data as the function takes them: a frame becomes a dict, if it reads columns by name."""
    data, given = given.ungrouping(computed(data))
    if isinstance(data, Mapping) and given.column_names():
        lengths = [len(value) for value in data.values() if isinstance(value, Sized)]
        with_columns = given.with_columns(data.get, lengths, data)
        named = given.columns_taken_by(with_columns)
        data, given = {name: data[name] for name in data if name not in named}, with_columns
    elif axis == -1 and not isinstance(data, Mapping) and as_frame("data", data) is not None:
        from twint_jax.fitting.inputs.columns import Columns

        columns = Columns("data", data)
        with_columns = given.with_columns_of(columns)
        if asked := _by_name(function, columns, with_columns, options, bounds):
            return asked, read_named_series(asked, axis, with_columns, columns.frame)
        if given.column_names():
            data, given = columns.without(given.columns_taken_by(with_columns)), with_columns
    return data, read_named_series(data, axis, given)
