"""The multivariate families, whose distances have the laws of the symmetric univariate ones."""

from twint_jax.stats._family import Elliptical
from twint_jax.stats._formulas import generalized as univariate_generalized
from twint_jax.stats._formulas import twint

twin = Elliptical(name="multivariate", shapes=twint.declaration.shapes, law=twint.radial_law)

generalized = Elliptical(
    name="multivariate_generalized",
    shapes=univariate_generalized.declaration.shapes,
    law=univariate_generalized.radial_law,
)
