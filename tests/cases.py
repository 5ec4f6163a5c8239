"""The families that the suites run over, as the registry has them, and some members of each."""

import math
import re
from types import SimpleNamespace

import numpy as np
import pytest

from tests.declared import logistic
from twint_jax import stats
from twint_jax.mle.families import FAMILIES
from twint_jax.stats import _univariate
from twint_jax.stats._family import POSITIVE, Univariate
from twint_jax.stats._functions import compiled

DECLARATIONS = {"logistic": logistic} | {name: f.declaration for name, f in FAMILIES.items()}

# A family that is not in these two tables gets members from the domains of its shapes.
# One ordinary member, with four finite moments:
_ORDINARY = {
    "two_piece": (6.0, 1.6),
    "jones_faddy": (3.0, 4.5),
    "azzalini": (5.5, -0.7),
    "generalized": (2.6, 2.5),
    "multivariate": (5.0,),
    "multivariate_generalized": (1.5, 4.0),
}
# Five members across the stated range:
_SPREAD = {
    "two_piece": [(0.5, 2.0), (2.5, 0.1), (9.0, 10.0), (300.0, 1.0), (np.inf, 0.6)],
    "jones_faddy": [(0.25, 0.25), (1.2, 30.0), (600.0, 2.6), (7.0, 7.0), (900.0, 600.0)],
    "azzalini": [(0.5, 1.0), (2.5, -1.0), (9.0, 0.4), (3e3, 0.9), (np.inf, 0.5)],
    "generalized": [(2.0, 0.25), (0.5, 30.0), (8.0, 0.7), (1.0, 1e6), (3.0, np.inf)],
}


def _values_in(domain):
    """An ordinary value, and then five across the domain."""
    if domain.allows_inf:
        return domain.low + np.array([5.5, 0.5, 2.5, 9.0, 300.0, np.inf])
    if domain.is_bounded:
        return domain.low + (domain.high - domain.low) * np.array([0.65, 0.05, 0.3, 0.5, 0.8, 1])
    if math.isfinite(domain.low):
        return domain.low + np.array([1.6, 0.3, 0.7, 1.0, 2.5, 8.0])
    return min(domain.high, 3) - np.array([2.3, 0.0, 2.0, 3.0, 3.5, 6.0])


def _members(name):
    by_shape = [_values_in(shape.domain).tolist() for shape in DECLARATIONS[name].shapes]
    return [tuple(values[k] for values in by_shape) for k in range(6)]


MEMBER = {name: _members(name)[0] for name in DECLARATIONS} | _ORDINARY
SPREAD = {name: _members(name)[1:] for name in DECLARATIONS} | _SPREAD

_ON_A_LINE = [name for name, family in DECLARATIONS.items() if isinstance(family, Univariate)]
# A family must conform even before it has public functions. These two serve only as peers in fits.
CONFORMING = [name for name in _ON_A_LINE if name not in ("t", "normal")]
UNIVARIATE = {name: MEMBER[name] for name in CONFORMING if name in stats.__all__}
MULTIVARIATE = {name: MEMBER[name] for name in FAMILIES if name not in _ON_A_LINE}

SLOW_TO_COMPILE = ("jones_faddy", "azzalini", "multivariate_generalized")
DTYPES = [np.float64, np.float32]
LOC = np.array([1.0, -2.0, 0.5])
TRIL = np.array([[1.5, 0.0, 0.0], [0.6, 0.8, 0.0], [-0.3, 0.4, 2.0]])


def each(names, slow=()):
    """Parametrise over families. The twin-t's cases are core, and never among the `slow` ones."""

    def marks(name):
        return pytest.mark.core if name == "twint" else pytest.mark.slow if name in slow else ()

    return pytest.mark.parametrize("family", [pytest.param(n, marks=marks(n)) for n in names])


def module(family):
    """A family's public functions; or the same, made from its declaration."""
    if family in stats.__all__:
        return getattr(stats, family)
    declaration = DECLARATIONS[family]

    def function(name):
        generic = compiled(getattr(_univariate, name), declaration)
        leading = name in ("moment", "sample") or name.endswith(("f", "shortfall"))
        count = leading + len(declaration.shapes)
        defaults = {"shape": None, "method": "auto"} if name == "sample" else {}

        def with_defaults(*arguments, **options):
            placing = (0.0, 1.0)[len(arguments) - count :]
            return generic(*arguments, *placing, **defaults | options)

        return with_defaults

    return SimpleNamespace(**{name: function(name) for name in stats.twint.__all__})


def first_domain(family):
    """That of the first shape; or of the scale, if there are no shapes."""
    shapes = DECLARATIONS[family].shapes
    return shapes[0].domain if shapes else POSITIVE


def with_first(family, change, placing):
    """An ordinary member's parameters, with `change` applied to the one of `first_domain`."""
    parameters = [*MEMBER[family], *placing]
    place = 0 if MEMBER[family] else -1
    parameters[place] = change(parameters[place])
    return parameters


def outside(domain):
    """Two values that the domain does not hold."""
    near = [domain.low - 1, domain.low, domain.high + 1]
    return [value for value in near if not domain.contains(value)][:2]


def columns(family, dtype=np.float64):
    """Each shape of `SPREAD` as a vector."""
    return list(np.array(SPREAD[family], dtype).T)


def assert_stays_on_the_device(module_text, has_loops=True):
    """A module lowered for CUDA calls nothing outside XLA but CUDA's own solvers."""
    targets = set(re.findall(r"custom_call @([\w.]+)", module_text))
    assert ("stablehlo.while" if has_loops else "stablehlo.") in module_text
    assert all(re.match(r"cu(solver|blas|_threefry)|m?hlo\.|Sharding", name) for name in targets), (
        targets
    )
