"""What a fit of a curve says, beyond what one of any function does."""

from collections.abc import Mapping

import numpy as np

from twint_jax.fitting.estimators.robust import MOST_INFORMATION_LOST
from twint_jax.fitting.execution.task import Task
from twint_jax.mle._solve import Solution
from twint_jax.mle.core.status import DEGENERATE, LAST_WITH_ESTIMATE, MAX_STEPS, NON_FINITE
from twint_jax.mle.models.curve.model import CurveModel

CURES = {
    NON_FINITE: "Where the data are finite, f is not finite at p0; start elsewhere.",
    MAX_STEPS: "The search found no maximum; start nearer, or give bounds.",
    DEGENERATE: (
        "The scale collapses where most points lie on a curve and the rest do not, as on a quiet "
        'baseline; pass estimator="robust" or sigma=. For counts, use maximize with a Poisson '
        "likelihood."
    ),
}


def mixed_points(task: Task, solution: Solution[np.ndarray]) -> str:
    if not (task.model.workload.exact_length and np.any(solution.status == NON_FINITE)):
        return ""
    return "f seems to mix its points, so a NaN in x, or a short curve's padding, may spoil all."


def shadowed(fixed: object, model: CurveModel, names: list[str]) -> str:
    """A sentence for a name in `fixed` that f and the errors both have."""
    given = fixed if isinstance(fixed, Mapping) else {}
    both = [name for name in names if name in given and name in model.layout.names]
    if not both:
        return ""
    return (
        f"fixed[{both[0]!r}] holds the {both[0]} of the errors. To hold f's argument of that name, "
        f'write fixed={{"coef": {{{both[0]!r}: ...}}}}.'
    )


def noise_grows(solution: Solution[np.ndarray]) -> np.ndarray:
    """Whether each curve's quiet points set the scale, as the empty bins of a histogram do."""
    has_estimate = solution.status <= LAST_WITH_ESTIMATE
    return has_estimate & (solution.details["information_lost"][:, 0] > MOST_INFORMATION_LOST)


def growing_noise(task: Task, solution: Solution[np.ndarray]) -> str:
    is_lossy = noise_grows(solution)
    if not is_lossy.any():
        return ""
    where = f" in {np.count_nonzero(is_lossy)} of {task.count} series" if task.batch else ""
    return (
        f"The noise seems to grow with the curve{where}, so the fit takes its most informative "
        "points for outliers, and its standard errors cannot be trusted. For counts, use maximize "
        "with a Poisson likelihood. For a constant relative error, fit again with "
        "sigma=result.predict()."
    )
