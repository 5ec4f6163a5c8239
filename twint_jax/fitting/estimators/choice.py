"""Which estimator a call gets, and which a task has."""

from twint_jax.fitting.estimators.base import Estimator, Request
from twint_jax.fitting.estimators.maximum_likelihood import MaximumLikelihood
from twint_jax.fitting.estimators.robust import ROBUST_FAMILIES, Robust
from twint_jax.fitting.execution.task import Task

ESTIMATORS: dict[str, Estimator] = {"ml": MaximumLikelihood(), "robust": Robust()}


def estimator_of(task: Task) -> Estimator:
    return ESTIMATORS[task.estimator]


def chosen(estimator: object, request: Request) -> str:
    """The key in `ESTIMATORS` for a user's argument."""
    if estimator is None:
        return "ml"
    if not (isinstance(estimator, str) and estimator in ("ml", "robust")):
        raise ValueError(f'estimator must be "robust", "ml" or None, not {estimator!r}.')
    if obstacle := ESTIMATORS[estimator].obstacle(request):
        raise ValueError(
            f'estimator="robust" does not take {obstacle}, since its intervals are not known to '
            'hold there; leave that out, or use estimator="ml". It takes the families '
            f"{', '.join(ROBUST_FAMILIES)}."
        )
    return estimator
