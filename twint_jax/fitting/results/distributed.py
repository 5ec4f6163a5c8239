"""What a result has if it gives each series a distribution: its quantiles and shortfalls."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import jax
import numpy as np

from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.results import (
    risk,
)
from twint_jax.fitting.results.estimates import Estimates
from twint_jax.fitting.results.functions import Law, fits_float32
from twint_jax.fitting.results.labelling import (
    Values,
)
from twint_jax.fitting.results.warnings import FitWarning
from twint_jax.stats import _univariate
from twint_jax.stats._family import Formula

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class WithDistribution(Estimates):
    """By default the estimates are that distribution's own arguments."""

    @property
    def family(self) -> str:
        """The name of the fitted family."""
        return self._task.model.family

    def _law(self) -> Law:
        """The arguments of the fitted distribution."""
        return self._arrays(self._solution.values)

    @property
    def distribution(self) -> Distribution:
        """The fitted NumPyro distribution, batched over the series, in JAX's own precision."""
        from twint_jax.distributions._families import class_of_fit

        law = {name: np.array(value) for name, value in self._law().items()}
        if jax.dtypes.canonicalize_dtype(float) == np.float32 and not fits_float32(law):
            warnings.warn(
                "JAX computes in float32 here, which cannot hold this fit: its scale is out of "
                "range, or tiny beside its location. Use the result's quantile and "
                'expected_shortfall, or set jax.config.update("jax_enable_x64", True).',
                FitWarning,
                stacklevel=2,
            )
        return class_of_fit(self.family)(**law, validate_args=False)

    def _risk(self, function: Formula, p: Tabular, portfolio: Tabular | None) -> Values:
        query = risk.read_query(self._task, p, portfolio)
        return query.labelled(self._task, risk.answer(function, self._task, self._law(), query))

    def quantile(self, p: Tabular, *, portfolio: Tabular | None = None) -> Values:
        """Each fitted distribution's quantile at p, in float64; a list of p adds a last axis.

        A multivariate fit gives that of each coordinate, or with `portfolio=w` that of w @ x.
        """
        return self._risk(_univariate.ppf, p, portfolio)

    def expected_shortfall(self, p: Tabular, *, portfolio: Tabular | None = None) -> Values:
        """Each fitted distribution's mean below its quantile at p, laid out as `quantile` is."""
        return self._risk(_univariate.expected_shortfall, p, portfolio)
