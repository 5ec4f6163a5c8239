"""`to_arch`, which loads the arch package only when it is called."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from twint_jax.mle._arguments import univariate_name
from twint_jax.mle.families import FAMILIES
from twint_jax.stats._family import Univariate

if TYPE_CHECKING:
    from arch.univariate import Distribution


def to_arch(
    family: str | ModuleType = "twint",
    *,
    seed: int | np.random.Generator | np.random.RandomState | None = None,
) -> Distribution:
    """A univariate family, with mean 0 and variance 1, as a distribution for the arch package.

    Args:
        family: A module of `twint_jax.stats`, or its name; or "t" or "normal".
        seed: For its simulations, as arch's own distributions take it.

    Returns:
        An `arch.univariate.Distribution`, whose parameters are the family's shapes.

    Examples:
        >>> import twint_jax
        >>> from arch.univariate import EGARCH, ConstantMean
        >>> innovations = twint_jax.to_arch("two_piece")
        >>> model = ConstantMean(volatility=EGARCH(o=1), distribution=innovations)
        >>> print(innovations.parameter_names(), round(innovations.moment(2, [4, 0.8]), 9))
        ['df', 'gamma'] 1.0
    """
    known = [name for name, entry in FAMILIES.items() if isinstance(entry.declaration, Univariate)]
    name = univariate_name(family, known)
    try:
        import arch  # noqa: F401
    except ImportError as error:
        raise ImportError('to_arch needs the arch package; run pip install ".[arch]".') from error
    from twint_jax._arch_distribution import Standardised

    return Standardised(name, seed=seed)
