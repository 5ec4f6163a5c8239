"""Some series of a regression at their own rows, whatever groups or windows they came from."""

import functools

import numpy as np

from twint_jax.fitting.execution import solving
from twint_jax.fitting.execution.task import Task, no_rows, row_mask
from twint_jax.fitting.inference import delta
from twint_jax.fitting.inference.laws import Law, at_values
from twint_jax.fitting.regression import absent_levels
from twint_jax.fitting.regression.geometry import Geometry
from twint_jax.fitting.regression.lines import Line
from twint_jax.fitting.results import row_laws
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.interface.rows import incomplete_rows
from twint_jax.mle.models.interface.solution import Solution
from twint_jax.stats import _univariate

_ON_EXACT_CURVE = 1e-4  # of its size: far above any rounding, and far below an outlier


def has_local_spread(solution: Solution[np.ndarray]) -> bool:
    """Whether the fit lets the spread differ from row to row."""
    return "spread" in solution.details and solution.details["spread"].shape[1] > 0


def _tamed(columns: np.ndarray) -> np.ndarray:
    """A row that is missing or set aside may hold anything, but must spoil no sum."""
    return np.nan_to_num(columns, posinf=0, neginf=0)


class FittedBlock:
    """Each array has the series on its first axis, and their rows on its last."""

    def __init__(self, line: Line, task: Task, solution: Solution[np.ndarray], block: np.ndarray):
        self._line = line
        self._task = task.subset(block)
        self._solution = solving.picked(solution, block)
        rows, self.data = row_laws.fitted_rows(self._task)
        self._rows = absent_levels.with_unknown(self._task, self._solution.values, rows)

    @functools.cached_property
    def fitted(self) -> np.ndarray:
        return self._line.at(self._task, self._solution.values, self._rows)

    @functools.cached_property
    def _law_at_typical_spread(self) -> Law:
        return self._line.law(self._task, self._solution.values, self._rows)

    @functools.cached_property
    def law(self) -> Law:
        law = self._law_at_typical_spread
        return {**law, "scale": law["scale"] * self.spreads}

    @functools.cached_property
    def is_unknown(self) -> np.ndarray:
        """Which rows lack a value, or belong to a series that has no estimate."""
        lacks_estimate = self._solution.status[:, None] > LAST_WITH_ESTIMATE
        return incomplete_rows(self.data) | lacks_estimate

    @functools.cached_property
    def is_used(self) -> np.ndarray:
        return self.frequencies > 0

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """The weight that the user gave each row, or 0 if it is unknown."""
        given = 1.0 if self.data.weights is None else self.data.weights
        return np.where(self.is_unknown, 0.0, given)

    @property
    def is_least_squares(self) -> bool:
        return FAMILIES[self._task.model.family].parametrisation.is_least_squares

    @property
    def is_set_aside(self) -> np.ndarray:
        return row_mask(
            self._solution.details.get("set_aside", no_rows(self._task.count)), self._task.length
        )

    @property
    def is_exact(self) -> np.ndarray:
        """Whether the scale is 0, as it is for a curve that passes through its data."""
        return self._law_at_typical_spread["scale"] == 0

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """Each row's scale before `spreads`; in an exact fit, the distance that counts as none."""
        scale = self._law_at_typical_spread["scale"]
        if not self.is_exact.any():
            return scale
        size = np.fmax.reduce(np.abs(self.fitted), axis=-1, keepdims=True)
        return np.where(self.is_exact, _ON_EXACT_CURVE * size, scale)

    @functools.cached_property
    def robustness_weights(self) -> np.ndarray:
        y = self.data.y
        judged = y
        if "spread" in self._solution.details and not self.is_least_squares:
            room = 1 - self.geometry.leverage
            judged = self.fitted + np.where(room > 0, (y - self.fitted) / np.sqrt(room), 0)
        family = self._task.model.family
        weights = at_values(_univariate.robustness_weight, family, self.law, judged)
        if self.is_exact.any():  # a point is then on the curve, or counts for nothing
            distances = np.abs(y - self.fitted)
            is_on_curve = np.where(np.isnan(distances), np.nan, distances <= self.noise)
            weights = np.where(self.is_exact, is_on_curve, weights)
        censored = self.data.measurement.censored
        has_no_weight = np.isnan(y) | (censored is not None and censored != 0)
        return np.where(has_no_weight, np.nan, np.where(self.is_set_aside, 0, weights))

    @property
    def baseline(self) -> np.ndarray:
        held = self._task.model.layout.unflatten(self._task.series.fixed)["coef"]
        return self._line.baseline(self.data.covariates["design"], held, self.is_used)

    @property
    def _coef(self) -> np.ndarray:
        return self._solution.values[:, self._task.model.layout.place("coef")]

    def _slopes(self, design: np.ndarray) -> np.ndarray:
        return self._line.slopes(self._task, self._coef, design)

    @functools.cached_property
    def geometry(self) -> Geometry:
        """That of the rows which a robust fit kept."""
        place = self._task.model.layout.place("coef")
        is_estimated = ~delta.are_known(self._task, self._solution)[:, place]
        counts = self.frequencies * ~self.is_set_aside
        slopes = self._slopes(self.data.covariates["design"])
        if self.data.measurement.sigma is not None:
            slopes = slopes / self.data.measurement.sigma[:, None]
        if len(slopes) == 1 and all(np.all(each == each[0]) for each in (counts, is_estimated)):
            is_estimated = is_estimated[:1]
        else:
            slopes = np.broadcast_to(slopes, (len(counts), *slopes.shape[1:]))
        columns = _tamed(np.where(is_estimated[:, :, None], slopes, 0))
        follows = self._line.spread_follows(self._task, self._coef, self.data.covariates["design"])
        follows = columns if follows is None else _tamed(follows)
        return Geometry(self._task, self._solution.details, counts, columns, follows)

    @property
    def has_local_spread(self) -> bool:
        return has_local_spread(self._solution)

    @property
    def spreads(self) -> np.ndarray:
        """The spread near each row, as a factor on the scale."""
        return self.geometry.spreads if self.has_local_spread else np.ones(())

    def spreads_at(self, design: np.ndarray, sigma: np.ndarray | None) -> np.ndarray:
        """The same at new rows."""
        follows = self._line.spread_follows(self._task, self._coef, design)
        if follows is None:
            follows = self._slopes(design) / (1 if sigma is None else sigma)
        return self.geometry.spreads_at(follows)

    def columns(self, weights: np.ndarray) -> np.ndarray:
        """The Jacobian in the coefficients that were estimated, for weighted least squares.

        Each row is divided by its relative noise. Series that would have the same share one.
        """
        place = self._task.model.layout.place("coef")
        slopes = self._slopes(self.data.covariates["design"])
        relative_noise = self.noise / np.fmax.reduce(self.noise, axis=-1, keepdims=True)
        factors = np.where(self.is_used, np.sqrt(weights) / relative_noise, 0)
        is_estimated = ~delta.are_known(self._task, self._solution)[:, place]
        if len(slopes) == 1 and all(np.all(each == each[0]) for each in (factors, is_estimated)):
            factors, is_estimated = factors[:1], is_estimated[:1]
        counts = is_estimated[:, :, None] & (factors[:, None] > 0)
        return np.where(counts & np.isfinite(slopes), slopes * factors[:, None], 0)
