"""What a fit of a curve says, beyond what one of any function does."""

from collections.abc import Mapping

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.status import DEGENERATE, MAX_STEPS, NON_FINITE
from twint_jax.mle.models.curve.model import CurveModel
from twint_jax.mle.models.interface.solution import Solution

CURES = {
    NON_FINITE: "Where the data are finite, f is not finite at p0; start elsewhere.",
    MAX_STEPS: "The search found no maximum; start nearer, or give bounds.",
    DEGENERATE: (
        "The scale collapses where most points lie on a curve and the rest do not, as on a quiet "
        'baseline; leave out estimator="ml", or give the errors with sigma= and fixed={"scale": 1}.'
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
