"""The pooled estimator: a batch's series learn a prior from each other, and are fitted under it.

Its mathematics is in `mle/models/common/robust/pooled.py`, and the learning is in `priors.py`.
"""

from typing import NamedTuple

import numpy as np

from twint_jax.fitting.estimators.base import are_shapes, free_family
from twint_jax.fitting.estimators.robust import Robust
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.public import public
from twint_jax.mle.models.common.robust.pooled import Prior
from twint_jax.mle.models.interface.solution import Solution


@public
class SharedPrior(NamedTuple):
    """The prior that a pooled fit learnt for its series' scales. A result's `prior` is one.

    A series' squared scale is `scale**2 * df` over a chi-squared with `df` degrees of freedom.

    Attributes:
        df: The residual degrees of freedom that it is worth to each series.
        scale: That of a typical series.

    Examples:
        >>> import numpy as np
        >>> import twint_jax
        >>> y = 3 * np.random.default_rng(0).normal(size=(500, 6))
        >>> result = twint_jax.regress(y, np.ones((6, 1)), family="normal", pool=True)
        >>> print(round(result.prior.scale))
        3
    """

    df: float
    scale: float


def prior_of(task: Task) -> SharedPrior:
    """Its scale is in the terms of the parameter `scale`, and not of the body."""
    assert task.series.prior is not None
    prior = Prior.from_vector(task.series.prior.reshape(-1, task.series.prior.shape[-1])[0])
    shapes = task.series.fixed.reshape(-1, task.model.layout.size)[0, are_shapes(task)]
    with own_settings():
        family = free_family(task)
        log_width = float(family.frame(family.coordinates(family.vector(shapes))).log_width)
    return SharedPrior(df=float(prior.df), scale=float(np.exp(prior.log_scale - log_width)))


class Pooled(Robust):
    name = "pooled"

    def prepared(self, task: Task) -> Task:
        _refuse_other_errors(task)
        from twint_jax.fitting.estimators import priors  # which loads SciPy

        return priors.with_learnt_prior(task)

    def fit(self, task: Task) -> Solution[np.ndarray]:
        solution = super().fit(task)
        solution.details.pop("scores", None)  # which only the learning needs
        return solution

    def remarks(self, task: Task, solution: Solution[np.ndarray]) -> list[str]:
        df, scale = prior_of(task)
        return [
            f"prior of scale {scale:.4g}, worth {df:.3g} rows",
            *super().remarks(task, solution),
        ]


def _refuse_other_errors(task: Task) -> None:
    if task.settings.is_sampled:
        raise ValueError(
            "pool=True takes no sampling weights, since its errors come from the prior; for rows "
            "of unequal precision, pass sigma=."
        )
    if task.settings.cov_type != "observed":
        raise ValueError("pool=True has errors of its own, from the prior; leave out cov_type.")
    if not task.free()[:, task.model.layout.place("scale")].all():
        raise ValueError(
            "pool=True learns each series' scale, so it cannot be held; leave one out."
        )
