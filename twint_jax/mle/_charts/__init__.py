"""Coordinates in which each family's likelihood is a regular problem in a box.

A chart writes the standard variable as x = width (z + shift), where z is centred on the mode and
has the scale of the body. Location and scale then barely move when a shape does, and limits such
as df = inf are bounds that a Newton step can land on.
"""

from twint_jax.mle._charts.base import LEAST_DF, Chart, Start, Student
from twint_jax.mle._charts.radial import (
    Generalized,
    MultivariateGeneralized,
    MultivariateTwin,
    Twin,
    TwoPiece,
)
from twint_jax.mle._charts.skew import Azzalini, JonesFaddy

__all__ = ["CHARTS", "LEAST_DF", "Chart", "Start", "Twin"]

CHARTS: dict[str, type[Chart]] = {
    chart.family.name: chart
    for chart in (
        *(Twin, TwoPiece, JonesFaddy, Azzalini, Generalized),
        *(MultivariateTwin, MultivariateGeneralized, Student, Chart),
    )
}
