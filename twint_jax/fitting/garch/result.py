"""The result of `garch`: volatilities, and forecasts of the next observations."""

from __future__ import annotations

import functools

import numpy as np

from twint_jax.fitting.execution import limits
from twint_jax.fitting.garch import innovations, volatilities
from twint_jax.fitting.inference.laws import Law
from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.labelling import RowValues, Values, labelled_along
from twint_jax.fitting.results.with_distribution import WithDistribution
from twint_jax.mle._arguments import check_count
from twint_jax.mle.models.garch.likelihood import WEIGHT_NAMES
from twint_jax.stats._family import Univariate


@public
class GarchResult(WithDistribution):
    """GARCH estimates for one series or a batch. `garch` returns one.

    Values are laid out as those of a `FitResult` are. `quantile`, `expected_shortfall` and
    `distribution` are those of each series' next observation.

    Attributes:
        params: "mu", "omega", "alpha[1]", "gamma[1]" if asymmetric, "beta[1]", and the shapes.
        volatility: Each row's standard deviation, given the rows before it.
        std_residuals: Each row's distance from mu, over its volatility.

    Examples:
        >>> import twint_jax
        >>> known = {"mu": 0, "omega": 0.5, "alpha[1]": 0.5, "beta[1]": 0, "df": 4}
        >>> print(twint_jax.garch([1.0, -2.0, 3.0], fixed=known).forecast(3).round(6))
        [5. 3. 2.]
    """

    @property
    def _innovation(self) -> tuple[Univariate, dict[str, np.ndarray]]:
        """The innovations' family, and each series' shapes."""
        family = self._task.model.declaration
        assert isinstance(family, Univariate)
        estimates = self._arrays(self._solution.values)
        return family, {name: estimates[name] for name in family.shape_names}

    @property
    def _dynamics(self) -> np.ndarray:
        """A row for each series, with the fields of `Dynamics`."""
        estimates = self._task.model.layout.unflatten(self._solution.values)
        estimates.setdefault("gamma[1]", np.zeros(self._task.count))
        return np.column_stack([estimates[name] for name in ("mu", "omega", *WEIGHT_NAMES)])

    @functools.cached_property
    def _next_variance(self) -> np.ndarray:
        return volatilities.following(self._task_with_data(), self._dynamics)

    def _law(self) -> Law:
        family, shapes = self._innovation
        loc, scale = innovations.loc_and_scale(family, *shapes.values())
        volatility = np.sqrt(self._next_variance)
        mu = self._arrays(self._solution.values)["mu"]
        return shapes | {"loc": mu + volatility * loc, "scale": volatility * scale}

    def _volatility(self) -> np.ndarray:
        task = self._task_with_data()
        if task.parts is not None and task.parts.are_windows:
            what = f"The volatilities of {task.count:,} windows of {task.length:,} rows"
            cure = "pick some with result[...], or use forecast(1)"
            limits.check(what, 2 * task.count * task.length, cure)  # with their squares
        return np.sqrt(volatilities.by_row(task, self._dynamics))

    @property
    def volatility(self) -> RowValues:
        """Each row's standard deviation, given the rows before it; NaN for a missing row."""
        volatility = self._volatility()
        rows, _ = row_laws.fitted_rows(self._task)
        return rows.labelled(volatility)

    @property
    def std_residuals(self) -> RowValues:
        """Each row's distance from mu, over its volatility."""
        volatility = self._volatility()
        rows, data = row_laws.fitted_rows(self._task)
        mu = row_laws.estimates_by_row(self._task, self._solution.values, rows)["mu"]
        return rows.labelled((data.y - mu) / volatility)

    def forecast(self, horizon: int = 1) -> Values:
        """The expected variance of each of the next `horizon` observations, on a last axis."""
        task = self._task
        numbers = 2 * check_count("horizon", horizon, least=1) * task.count  # with the powers
        limits.check(
            f"horizon={horizon:,} for {task.count:,} series", numbers, "look less far ahead"
        )
        _, omega, alpha, gamma, beta = (self._shaped(column) for column in self._dynamics.T)
        persistence = alpha + beta
        if "gamma[1]" in task.model.layout.names:
            family, shapes = self._innovation
            persistence += gamma * innovations.downside_share(family, *shapes.values())
        with np.errstate(over="ignore"):
            powers = persistence[..., None] ** np.arange(horizon)
            earlier_powers = np.cumsum(powers, axis=-1) - powers
            variances = self._next_variance[..., None] * powers + omega[..., None] * earlier_powers
        if task.labels.series is None and task.labels.dims is None:
            return variances
        import pandas as pd

        steps = pd.RangeIndex(1, horizon + 1, name="horizon")
        if task.labels.dims is not None:
            dims = [*task.labels.dims, ("horizon", steps)]
            return named_axes.wrapped(variances, dims, None, task.labels.other_coordinates)
        return labelled_along(task, variances, [steps])
