"""Maximum likelihood, with errors that allow for few rows.

This is the default where the robust estimator does not apply, and its estimates are those of
`estimator="ml"`. With few rows the shapes often run to an extreme: the tails get heavy enough for
the scale to shrink onto a few rows, or the skew so strong that the location sits on the last one.
The likelihood is sharp there, and its curvature gives errors that are far too small. So such a
series is fitted again with its shapes held at moderate values, and its covariance gains both that
fit's and the square of the distance between the two.

A skewness with a peak on each side of 0 is mended in the same way until the rows are enough to rule
out symmetry, which can take thousands.
"""

import numpy as np

from twint_jax.fitting.estimators.base import are_shapes, fewer_for_design
from twint_jax.fitting.estimators.maximum_likelihood import MaximumLikelihood
from twint_jax.fitting.execution import sampling, solving
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import NestsTwin
from twint_jax.mle.models.interface.abilities import covariance_size
from twint_jax.mle.models.interface.solution import Solution

# Rows for each free parameter, from which the usual intervals cover 90% in
# benchmarks/other_models.py: for a family with one shape or none, and for one with more.
_ENOUGH_ROWS = 15
_ENOUGH_ROWS_WITH_SKEW = 50
# Nothing mends the intervals of a model that has a free shape, this many parameters, and fewer than
# so many rows for each.
_CROWDED_FROM = 5
_LEAST_ROWS = 3
# The gain in log-likelihood that rules out symmetry, and the factor on the distance to that fit
# by which an interval reaches the other peak. With these, Azzalini's loc and phi cover 90%.
_RULES_OUT_SYMMETRY = 8.0
_TO_THE_OTHER_PEAK = 1.25


def _parameters_a_coordinate(task: Task) -> np.ndarray:
    """A row of a multivariate series has several numbers, which share the parameters."""
    coordinates = task.data.y.shape[-1] if task.model.event_rank else 1
    return task.free().sum(axis=1) / coordinates


def _has_errors(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    has_noise = np.isfinite(solution.loglik)  # unlike a curve that passes through its points
    return (solution.status <= LAST_WITH_ESTIMATE) & (covariance_size(task.model) > 0) & has_noise


def _has_few_rows(task: Task, rows: np.ndarray) -> np.ndarray:
    is_skew = issubclass(FAMILIES[task.model.family].parametrisation, NestsTwin)
    enough = (_ENOUGH_ROWS_WITH_SKEW if is_skew else _ENOUGH_ROWS) * _parameters_a_coordinate(task)
    return rows < enough


def _moderated(task: Task, values: np.ndarray) -> np.ndarray:
    """The estimates, with each free shape brought within its family's moderate range."""
    moderate = FAMILIES[task.model.family].parametrisation.moderate
    owners = task.model.layout.owners()
    low, high = np.transpose([moderate.get(owner.name, (-np.inf, np.inf)) for owner in owners])
    return np.where(task.free(), np.clip(values, low, high), values)


def _refit_holding(task: Task, fixed: np.ndarray, names: list[str]) -> Solution[np.ndarray]:
    series = task.without_start().series._replace(fixed=fixed)
    return MaximumLikelihood().fit(task.with_series(series, held=names))


def _with_both(
    task: Task, first: Solution[np.ndarray], held: Solution[np.ndarray], stretch: float = 1.0
) -> Solution[np.ndarray]:
    """The first fit, with the wider errors. A positive parameter's distance is that of its log."""
    is_positive = np.array([d.is_positive for p in task.model.layout for d in p.element_domains()])
    with np.errstate(all="ignore"):
        by_logs = first.values * np.log(first.values / held.values)
        distance = np.where(is_positive, by_logs, first.values - held.values)
        sizes = np.stack([first.stderr, held.stderr, stretch * distance])
        sizes = np.where(np.isfinite(sizes), sizes, 0)
        stderr = np.hypot.reduce(sizes)
        shares = np.nan_to_num(sizes / stderr)
    of_distance = np.ones_like(first.root[..., :1])
    roots = [np.nan_to_num(root) for root in (first.root, held.root, of_distance)]
    wide = np.concatenate([root * share[..., None] for root, share in zip(roots, shares)], axis=-1)
    square = np.linalg.qr(wide.mT).R.mT
    return first._replace(stderr=np.where(np.isnan(first.stderr), np.nan, stderr), root=square)


def _is_crowded(task: Task, rows: np.ndarray) -> np.ndarray:
    parameters = _parameters_a_coordinate(task)
    has_free_shape = task.free()[:, are_shapes(task)].any(axis=1)
    is_crowded = (parameters >= _CROWDED_FROM) & (rows < _LEAST_ROWS * parameters)
    return is_crowded & has_free_shape


class ForFewRows(MaximumLikelihood):
    """A series gains the detail "df", which serves all of its estimates.

    It is inf where rows are many, and NaN where the errors are withheld.
    """

    def _mend_extreme_shapes(
        self, task: Task, solution: Solution[np.ndarray], is_wanted: np.ndarray
    ) -> np.ndarray:
        """It returns which series could not be mended, as their second fit failed."""
        moderated = _moderated(task, solution.values)
        is_extreme = np.any(moderated != solution.values, axis=1, where=~np.isnan(moderated))
        shapes = [parameter.name for parameter in task.model.layout if parameter.is_shape]
        has_failed = np.zeros_like(is_wanted)
        for positions, subset in solving.subsets(task, np.flatnonzero(is_wanted & is_extreme)):
            fixed = np.where(are_shapes(task), moderated[positions], subset.series.fixed)
            held = _refit_holding(subset, fixed, shapes)
            mended = _with_both(task, solving.picked(solution, positions), held)
            solving.overwrite(solution, positions, mended)
            has_failed[positions] = held.status > LAST_WITH_ESTIMATE
        return has_failed

    def _mend_doubtful_skew(
        self, task: Task, solution: Solution[np.ndarray], is_wanted: np.ndarray
    ) -> None:
        name = FAMILIES[task.model.family].parametrisation.mirrored_shape
        if name is None or name not in task.model.layout.names:
            return
        place = task.model.layout.place(name)
        is_wanted = is_wanted & task.free()[:, place].any(axis=1)
        for positions, subset in solving.subsets(task, np.flatnonzero(is_wanted)):
            fixed = subset.series.fixed.copy()
            fixed[:, place] = 0
            symmetric = _refit_holding(subset, fixed, [name])
            skew = solving.picked(solution, positions)
            # Only the distance counts, so that what both fits agree on keeps its error.
            exact = symmetric._replace(stderr=np.zeros_like(symmetric.stderr))
            mended = _with_both(task, skew, exact, _TO_THE_OTHER_PEAK)
            doubtful = np.flatnonzero(skew.loglik - symmetric.loglik < _RULES_OUT_SYMMETRY)
            solving.overwrite(solution, positions[doubtful], solving.picked(mended, doubtful))

    def fit(self, task: Task) -> Solution[np.ndarray]:
        solution = super().fit(task)
        rows = sampling.sample_sizes(task, solution)
        is_short = _has_errors(task, solution) & _has_few_rows(task, rows)
        is_withheld = is_short & _is_crowded(task, rows)
        is_withheld |= self._mend_extreme_shapes(task, solution, is_short & ~is_withheld)
        self._mend_doubtful_skew(task, solution, _has_errors(task, solution) & ~is_short)

        residual_df = np.maximum(rows - _parameters_a_coordinate(task), 1)
        solution.stderr[is_short] *= np.sqrt(rows / residual_df)[is_short, None]
        solution.stderr[is_withheld[:, None] & task.free()] = np.nan
        df = fewer_for_design(task, np.where(is_short, residual_df, np.inf))
        df[is_withheld] = np.nan
        return solution._replace(details=solution.details | {"df": df[:, None]})

    def complaint(self, task: Task, solution: Solution[np.ndarray]) -> str:
        count = np.count_nonzero(self.withholds_errors(solution))
        if not count:
            return ""
        which = f"{count} of {task.count} series have" if task.batch else "The data have"
        return (
            f"{which} too few rows for this model's intervals to hold, so the standard errors are "
            'NaN. Add rows, hold the shapes with fixed=, or use family="normal".'
        )

    def withholds_errors(self, solution: Solution[np.ndarray]) -> np.ndarray:
        return np.isnan(solution.details["df"][:, 0])

    def degrees_of_freedom(self, task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
        return np.broadcast_to(solution.details["df"], solution.values.shape)
