"""The families that can be fitted, and the parametrisation that each is fitted in."""

from typing import NamedTuple

import jax.numpy as jnp

from twint_jax.mle.core.parameters import Parameter, Parameters
from twint_jax.mle.families.azzalini import Azzalini
from twint_jax.mle.families.base import Parametrisation, Spherical
from twint_jax.mle.families.generalized import Generalized
from twint_jax.mle.families.jones_faddy import JonesFaddy
from twint_jax.mle.families.normal import Normal
from twint_jax.mle.families.student import Student
from twint_jax.mle.families.twint import Twin
from twint_jax.mle.families.two_piece import TwoPiece
from twint_jax.stats._family import Elliptical, Family
from twint_jax.stats._formulas import (
    azzalini,
    generalized,
    jones_faddy,
    multivariate,
    normal,
    student,
    twint,
    two_piece,
)


class Fittable(NamedTuple):
    declaration: Family
    parametrisation: type[Parametrisation]

    def shape_parameters(self) -> list[Parameter]:
        return self.parametrisation.shape_parameters(self.declaration)

    def holding(
        self, fixed: Parameters, dim: int = 1, holds_scale: bool = False, holds_loc: bool = False
    ) -> Parametrisation:
        """The family as one series is fitted. `fixed` has NaN for a free parameter."""
        dtype = next(iter(fixed.values())).dtype
        return self.parametrisation(
            self.declaration,
            held_shapes=jnp.asarray([fixed[name] for name in self.declaration.shape_names], dtype),
            dim=dim,
            holds_scale=holds_scale,
            holds_loc=holds_loc,
        )


FAMILIES: dict[str, Fittable] = {}


def register(declaration: Family, parametrisation: type[Parametrisation] | None = None) -> None:
    """Let every entry point fit a family, by default through automatic differentiation."""
    automatic = Spherical if isinstance(declaration, Elliptical) else Parametrisation
    FAMILIES[declaration.name] = Fittable(declaration, parametrisation or automatic)


# The order gives each family its colour in plots.
register(twint.declaration, Twin)
register(two_piece.declaration, TwoPiece)
register(jones_faddy.declaration, JonesFaddy)
register(azzalini.declaration, Azzalini)
register(generalized.declaration, Generalized)
register(multivariate.twin, Twin)
register(multivariate.generalized, Generalized)
register(student.declaration, Student)
register(normal.declaration, Normal)

_BUILT_IN = dict(FAMILIES)


def is_built_in(declaration: Family) -> bool:
    """Whether this family, and the way that it is fitted, are the library's own."""
    entry = FAMILIES.get(declaration.name)
    is_original = entry is _BUILT_IN.get(declaration.name)
    return entry is not None and is_original and entry.declaration is declaration
