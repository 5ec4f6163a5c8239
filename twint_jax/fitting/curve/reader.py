"""The data of `curve_fit`: y as for `fit`, and x as SciPy takes it or one for each curve."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import keys, named_axes
from twint_jax.fitting.inputs.frames import as_frame
from twint_jax.fitting.inputs.labels import AxisLabels, RowLabels, aligned_rows, positions
from twint_jax.fitting.inputs.observations import Observations, observe, read_with_axis
from twint_jax.fitting.inputs.reals import are_whole
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table, read, read_frame

Form: TypeAlias = int | tuple[Hashable, ...] | None  # that of `CurveModel.predictors`

_MOST_SUBSETS = 30  # all those of five predictors; each is tried by tracing the curve


class CurveInputs(NamedTuple):
    design: np.ndarray  # (..., row, predictor)
    form: Form
    labels: RowLabels

    @property
    def shared_index(self) -> AxisLabels:
        return None if isinstance(self.labels, list) else self.labels


def _shared(what: str, x: object) -> CurveInputs:
    """A vector, a matrix with a row for each predictor, or named columns."""
    frame = as_frame(what, x)
    if frame is not None:
        return CurveInputs(read_frame(what, frame).values, tuple(frame.names), frame.index)
    if named_axes.is_named(x):
        (*_, (_, index)) = [(None, None), *named_axes.dims_of(x)]
        table = Table(read(what, x).values, index)
    else:
        table = read(what, x)
    if table.values.ndim <= 1:
        return CurveInputs(table.values.reshape(-1, 1), None, table.index)
    if table.values.ndim > 2:
        raise ValueError(
            f"{what} has shape {table.values.shape}; give a vector, or a row for each predictor. "
            "Flatten a grid, as in (X.ravel(), Y.ravel()), and y with it."
        )
    indexes = table.item_indexes or [None]
    index = next((labels for labels in indexes if labels is not None), None)
    rows = aligned_rows(what, table.values, table.item_indexes, index, axis=1)
    return CurveInputs(rows.T, len(rows), index)


def _is_one_column(form: Form) -> bool:
    return isinstance(form, tuple) and len(form) == 1


def _is_list_of_arrays(x: object) -> bool:
    return (
        isinstance(x, list)
        and bool(x)
        and (isinstance(x[0], Mapping | tuple | list) or np.ndim(x[0]) > 0)
    )


def _one_for_each(what: str, items: list[object]) -> CurveInputs:
    """Shorter ones are padded with NaN."""
    each = [_shared(f"{what}[{k}]", item) for k, item in enumerate(items)]
    first = each[0]
    if any(curve.form != first.form for curve in each):
        raise ValueError(f"The items of {what} differ in their predictors; give each the same.")
    longest = max(len(curve.design) for curve in each)
    design = np.full((len(each), longest, first.design.shape[1]), np.nan)
    for padded, curve in zip(design, each):
        padded[: len(curve.design)] = curve.design
    indexes = [curve.shared_index for curve in each]
    return CurveInputs(design, first.form, indexes if any(i is not None for i in indexes) else None)


def _laid_out_as_y(what: str, x: object, axis: int | str, plain: Observations) -> CurveInputs:
    seen = observe(*read_with_axis(what, x, axis), RowArguments())
    places = positions(f"the series of {what}", seen.labels.series, plain.labels.series)
    values = seen.data.y if places is None else seen.data.y[places]
    return CurveInputs(values[..., None], None, seen.row_order)


def _length(item: object) -> int:
    return len(_shared("x", item).design)


def _check_lengths(x: list[object], y: object) -> None:
    """Padding would hide a curve whose x and y differ in length."""
    if not isinstance(y, list | tuple):
        return
    for k, (own_x, own_y) in enumerate(zip(x, y)):
        if _length(own_x) != len(own_y):
            raise ValueError(
                f"x[{k}] has {_length(own_x)} points and y[{k}] has {len(own_y)}; give each curve "
                "an x for every y."
            )


def _readings(x: object, y: object, axis: int | str, plain: Observations) -> Iterator[CurveInputs]:
    """What x may mean, the likeliest first."""
    *batch, length = plain.data.y.shape
    if batch and _is_list_of_arrays(x):
        assert isinstance(x, list)
        if [len(x)] != batch:
            raise ValueError(
                f"x is a list of {len(x)} arrays, and y is a batch of shape {tuple(batch)}; give "
                "one array for each curve, or a tuple of predictors that all curves share."
            )
        _check_lengths(x, y)
        yield _one_for_each("x", x)
        return
    shape: tuple[int, ...] = getattr(x, "shape", ())
    is_like_y = bool(batch) and shape == getattr(y, "shape", plain.data.y.shape)
    has_rows_of_predictors = len(shape) == 2 and shape[0] < shape[1] == length
    if is_like_y:
        yield _laid_out_as_y("x", x, axis, plain)
    if shape == (length, 1) and length > 1 and not is_like_y and as_frame("x", x) is None:
        x = x[:, 0]  # type: ignore[index]
    if has_rows_of_predictors or not is_like_y:
        shared = _shared("x", x)
        yield shared
        if _is_one_column(shared.form):
            yield shared._replace(form=None)


def possible_indices(design: np.ndarray) -> Iterator[tuple[int, ...]]:
    """The predictors that a curve may need as integers. Floats come first: they cannot overflow."""
    yield ()
    whole = [k for k in range(design.shape[-1]) if are_whole(design[..., k])]
    subsets = (itertools.combinations(whole, count) for count in range(1, len(whole)))
    yield from itertools.islice(itertools.chain.from_iterable(subsets), _MOST_SUBSETS)
    if whole:
        yield tuple(whole)


def read_curves(
    x: object, y: object, axis: int | str, given: RowArguments
) -> Iterator[tuple[Observations, Form]]:
    """The data, for each way in which x can be read. An array like y has two."""
    y, given = given.ungrouping(y)
    if keys.is_groupby(x):
        x, _ = keys.split_groupby(x)
        if given.by is None:
            raise ValueError("x is a GroupBy and y is not; group y too, or pass by=.")
    table, number = read_with_axis("y", y, axis, ragged=axis == -1)
    if table.values.ndim == 0:
        raise ValueError("y is one number; give an array with a value for each point.")
    given = given.with_labels_of(y, table.values.shape)
    x = named_axes.laid_out_as("x", x, y)
    for predictors in _readings(x, y, axis, observe(table, number, RowArguments())):
        seen = observe(table, number, given, other_rows=[predictors.labels])
        rows = predictors.design.shape[-2]
        if rows != seen.data.y.shape[-1]:
            raise ValueError(
                f"y has {seen.data.y.shape[-1]} points but x has {rows}. Several predictors go in "
                f"the rows of x.{seen.about_other_axis(rows)}"
            )
        row_axis = predictors.design.ndim - 2
        design = aligned_rows("x", predictors.design, predictors.labels, seen.row_order, row_axis)
        index = seen.rows_shown_with(predictors.shared_index)
        labels = dataclasses.replace(seen.labels, rows=index)
        data = seen.data._replace(covariates={"design": design})
        yield seen._replace(data=data, labels=labels), predictors.form


def read_new_points(new: object, form: Form, task: Task) -> CurveInputs:
    """New values of x, for a curve that takes it in this form."""
    if isinstance(form, tuple):
        frame = as_frame("x", new)
        places = None if frame is None else frame.names.get_indexer_for(list(form))
        if frame is None or places is None or len(places) != len(form) or np.any(places < 0):
            raise ValueError(f"x must be a frame or a dict with the columns {list(form)}.")
        return CurveInputs(read_frame("x", frame.select(places)).values, form, frame.index)
    batch = task.batch
    if named_axes.is_named(new) and batch:
        values, own_dims = named_axes.for_each_series(
            "x", new, task.batch_dims, 1 + (form is not None)
        )
        if values.ndim > len(own_dims):
            design = read("x", values).values
            design = design if own_dims else design[..., None]
            design = design[..., None] if form is None else design.mT
            if design.shape[-1] != (form or 1):
                raise ValueError(
                    f"x must have its {form} predictors before its points, as in the fit."
                )
            return CurveInputs(design, form, own_dims[-1][1] if own_dims else None)
    is_one_for_each = bool(batch) and _is_list_of_arrays(new)
    predictors = _one_for_each("x", new) if is_one_for_each else _shared("x", new)  # type: ignore[arg-type]
    if form is None and not batch and getattr(new, "shape", ())[1:] == (1,):
        predictors = predictors._replace(design=predictors.design.reshape(-1, 1), form=None)
    if form is None and _is_one_column(predictors.form):
        predictors = predictors._replace(form=None)
    if form is None and (predictors.form,) == batch and not is_one_for_each:
        predictors = CurveInputs(predictors.design.T[..., None], None, None)
    if predictors.form != form or predictors.design.shape[:-2] not in ((), batch):
        wanted = "a vector" if form is None else f"an array of shape ({form}, n)"
        each = ", or a list with one for each curve" if batch else ""
        raise ValueError(f"x must be {wanted}, as in the fit{each}.")
    return predictors
