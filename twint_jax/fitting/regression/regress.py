"""`regress`: a fit whose location, and perhaps whose scale, is linear in covariates."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import DTypeLike

from twint_jax.fitting.estimators import choice
from twint_jax.fitting.estimators.base import Request
from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.execution.limits import MOST_COLUMNS
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.fitting.inputs.row_wise import RowArguments, Truncation
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.inputs.values import gather_coefficients
from twint_jax.fitting.regression import absent_levels
from twint_jax.fitting.regression.causes import RegressionCauses
from twint_jax.fitting.regression.design_checks import check_shared_design
from twint_jax.fitting.regression.reader import read_regression
from twint_jax.fitting.regression.remote_warnings import about_remote_rows
from twint_jax.fitting.regression.result import RegressionResult
from twint_jax.fitting.regression.scopes import callers_scope
from twint_jax.fitting.results.warnings import failures
from twint_jax.mle._arguments import is_multivariate
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.skewing import Skewed
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.regression.linear import LinearModel
from twint_jax.mle.models.regression.modal import ModalModel
from twint_jax.mle.models.regression.robust import PooledLinearModel, RobustLinearModel

if TYPE_CHECKING:
    import optax

_MAX_MODAL_COLUMNS = 20  # the paper's form differentiates its density in each pair of coefficients


def _check_form(family: str, mode_via: object, has_dispersion: bool) -> None:
    if is_multivariate(family):
        raise ValueError(f"family={family!r} is multivariate; regress takes a univariate one.")
    if mode_via not in ("location", "skewness"):
        raise ValueError(f'mode_via must be "location" or "skewness", not {mode_via!r}.')
    modal = [name for name, entry in FAMILIES.items() if issubclass(entry.parametrisation, Skewed)]
    if mode_via == "skewness" and (family not in modal or has_dispersion):
        choices = " or ".join(f'"{name}"' for name in modal)
        raise ValueError(
            f'mode_via="skewness" needs family={choices}, and a constant scale; '
            "change the family, or leave out dispersion."
        )


def _model(
    family: str, mode_via: str, estimator: str, designs: Mapping[str, np.ndarray], limit: int
) -> Model:
    counts = {name: design.shape[-1] for name, design in designs.items()}
    if min(counts.values()) == 0 or sum(counts.values()) > limit:
        raise ValueError(
            f"The designs have {' + '.join(map(str, counts.values()))} columns, and the limit is "
            f"1 to {limit}; keep fewer, or transpose X if its rows are not the observations."
        )
    if mode_via == "skewness":
        return ModalModel(family, columns=counts["design"])
    if estimator == "pooled":
        return PooledLinearModel(family, columns=counts["design"])
    if choice.is_robust(estimator):
        return RobustLinearModel(family, columns=counts["design"])
    return LinearModel(
        family, columns=counts["design"], dispersion_columns=counts.get("dispersion", 0)
    )


def regress(
    y: str | Tabular,
    X: Tabular | None = None,
    *,
    data: Tabular | None = None,
    family: str = "twint",
    estimator: str | None = None,
    remote: str | None = None,
    pool: bool = False,
    dispersion: str | Tabular | None = None,
    mode_via: str = "location",
    axis: int | str = -1,
    weights: str | Tabular | None = None,
    weight_type: str | None = None,
    fixed: Mapping[str, Tabular] | None = None,
    start: Mapping[str, Tabular] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    sigma: str | Tabular | None = None,
    censored: str | Tabular | None = None,
    resolution: str | Tabular | None = None,
    truncation: Truncation | None = None,
    by: str | Tabular | None = None,
    window: int | None = None,
    step: int = 1,
    cov_type: str = "observed",
    clusters: str | Tabular | None = None,
    lags: int | None = None,
    dtype: DTypeLike | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> RegressionResult:
    """Linear regression with errors from any univariate family. The line is the conditional mode.

    Args:
        y: A formula such as "y ~ x + C(group)", or responses laid out as the data of `fit`.
        X: For responses, a design of shape (n, k) or (..., n, k), with its own intercept.
        data: For a formula, a DataFrame or a dict of columns. Incomplete rows are dropped.
        family: That of the errors: a univariate module's name, or "t" or "normal".
        estimator: The default is "robust", which is least squares unless there are outliers, and
            whose intervals allow for unequal spread. "ml" is maximum likelihood, which is the
            default with an option that the first does not take, such as a skew family.
        remote: What the robust estimator does with rows whose covariates are remote, and which are
            off the line. By default it sets aside those that are plainly wrong, up to a fifth of
            all. "drop" sets aside a larger group too, and "keep" fits every row.
        pool: Whether the series of a batch share their tail weight, the pattern of their spread,
            and a prior for their scales. With many short series that finds far more effects.
        dispersion: A formula such as "~ x", or a design, in which log(scale^2) is linear.
        mode_via: "location" moves a constant shape along the line. "skewness" is the paper's form
            for "jones_faddy" and "azzalini": loc and scale are constant, and the skewness moves.
        axis: The axis of the observations in an array of responses.
        weights: One for each row, or with `data` the name of their column. The other arguments
            that have a value for each row are given in the same way.
        weight_type: As in `fit`.
        fixed: As in `fit`. Coefficients go by name, or as a "coef" vector with NaN for free ones.
        start: Values to start from, given as `fixed` is.
        optimizer: As in `fit`.
        sigma: As in `fit`.
        censored: As in `fit`.
        resolution: As in `fit`.
        truncation: As in `fit`.
        by: As in `fit`.
        window: As in `fit`.
        step: As in `fit`.
        cov_type: As in `fit`.
        clusters: As in `fit`.
        lags: As in `fit`.
        dtype: As in `fit`.
        devices: As in `fit`.

    Returns:
        A `RegressionResult`, with a regression for each response.

    Examples:
        The last point is far from the line y = 2 x, and is all but ignored.

        >>> import twint_jax
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.7, 6.2, 8.3, 9.8, 11.9, 14.2, 60]}
        >>> result = twint_jax.regress("y ~ x", data=data)
        >>> print(result.coef["x"].round(1))
        2.0
    """
    _check_form(family, mode_via, has_dispersion=dispersion is not None)
    beyond_robust = {
        "dispersion": dispersion,
        "censored": censored,
        "resolution": resolution,
        "truncation": truncation,
        "optimizer": optimizer,
    }
    chosen = choice.chosen(estimator, Request(family, beyond_robust), pool)
    limit = _MAX_MODAL_COLUMNS if mode_via == "skewness" else MOST_COLUMNS
    given = RowArguments(
        weights=weights,
        sigma=sigma,
        censored=censored,
        resolution=resolution,
        clusters=clusters,
        by=by,
        window=window,
        step=step,
    ).with_truncation(truncation)
    seen, formulas = read_regression(
        y,
        X,
        dispersion,
        data=data,
        axis=axis,
        given=given,
        scope=callers_scope(),
        max_columns=limit,
    )
    model = _model(family, mode_via, chosen, seen.data.covariates, limit)
    options = Options(
        fixed=gather_coefficients("fixed", fixed, model.layout, seen.labels),
        start=gather_coefficients("start", start, model.layout, seen.labels),
        optimizer=optimizer,
        weight_type=weight_type,
        cov_type=cov_type,
        lags=lags,
        dtype=dtype,
        devices=devices,
        estimator=chosen,
        remote=choice.checked_remote(remote, chosen, family),
    )
    task = build_task(model, seen, options)
    check_shared_design(task, formulas)
    task = estimator_of(task).prepared(task)
    task, solution, lacking = absent_levels.refitted(task, estimator_of(task).fit(task), formulas)
    factors = functools.cache(formulas["design"].factors) if isinstance(y, str) else dict
    warn(
        failures(task, solution, RegressionCauses(factors)),
        estimator_of(task).complaint(task, solution),
        *about_remote_rows(task, solution),
        lacking,
        seen.complaint,
    )
    return RegressionResult(task, solution, formulas)
