"""`garch`: a GARCH(1,1) model for each of many series of returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from numpy.typing import DTypeLike

from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.garch import warnings
from twint_jax.fitting.garch.result import GarchResult
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.plain.reader import read_series
from twint_jax.fitting.results.causes import Causes
from twint_jax.fitting.results.warnings import failures, transposition_hint
from twint_jax.mle.models.garch.model import GarchModel

_INNOVATIONS = ("normal", "t", "twint", "two_piece")


def _model(family: object, asymmetric: object, initial: object) -> GarchModel:
    if not isinstance(family, str) or family not in _INNOVATIONS:
        raise ValueError(
            f"family must be one of {', '.join(_INNOVATIONS)}, not {family!r}; for another, pass "
            "twint_jax.to_arch(family) to the arch package."
        )
    if not isinstance(asymmetric, bool | np.bool):
        raise TypeError(f"asymmetric must be True or False, not {asymmetric!r}.")
    if not isinstance(initial, str) or initial not in ("backcast", "sample"):
        raise ValueError(f'initial must be "backcast" or "sample", not {initial!r}.')
    return GarchModel(str(family), bool(asymmetric), str(initial))


def garch(
    returns: Tabular,
    family: str = "twint",
    asymmetric: bool = False,
    initial: str = "backcast",
    window: int | None = None,
    step: int = 1,
    *,
    axis: int | str = -1,
    by: str | Tabular | None = None,
    fixed: Mapping[str, Tabular] | None = None,
    start: Mapping[str, Tabular] | None = None,
    cov_type: str = "sandwich",
    dtype: DTypeLike | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> GarchResult:
    """Fit a GARCH(1,1) model with a constant mean to one series of returns or many.

    Args:
        returns: In any unit, and laid out as the data of `fit`. They are taken in the order of
            their dates, or if they have none, as oldest first. NaN means missing: that row is left
            out, and its neighbours are joined.
        family: That of the innovations: "normal", "t", "twint" or "two_piece".
        asymmetric: Whether a fall moves the variance by `gamma[1]` more than a rise does: the GJR
            model.
        initial: The variance before the first row: "backcast", as in the arch package, or
            "sample", the mean square of the residuals.
        window: A number of consecutive rows. Each such window gets a fit of its own, whose
            forecasts use nothing after it.
        step: The rows from one window's start to the next one's.
        axis: As in `fit`.
        by: As in `fit`.
        fixed: Parameters to hold, such as {"mu": 0}.
        start: As in `fit`.
        cov_type: "sandwich", as in the arch package, or "observed".
        dtype: As in `fit`.
        devices: As in `fit`.

    Returns:
        A `GarchResult`, with the data's labels.

    Examples:
        >>> import numpy as np
        >>> import twint_jax
        >>> calm_then_wild = np.random.default_rng(0).normal(size=600) * np.repeat([1, 3], 300)
        >>> result = twint_jax.garch(calm_then_wild)
        >>> print(result.volatility[[250, 550]].round(), result.quantile(0.01) < -5)
        [1. 3.] True
    """
    model = _model(family, asymmetric, initial)
    if not isinstance(cov_type, str) or cov_type not in ("sandwich", "observed"):
        raise ValueError(f'cov_type must be "sandwich" or "observed", not {cov_type!r}.')
    _, seen = read_series(family, returns, axis, RowArguments(by=by, window=window, step=step))
    options = Options(fixed=fixed, start=start, cov_type=cov_type, dtype=dtype, devices=devices)
    task = build_task(model, seen.along(seen.timeline()), options)
    solution = estimator_of(task).fit(task)
    warn(
        failures(task, solution, Causes()),
        *warnings.about(task, solution),
        seen.complaint,
        transposition_hint(task, axis),
    )
    return GarchResult(task, solution)
