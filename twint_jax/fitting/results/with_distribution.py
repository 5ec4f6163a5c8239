"""What a result has if it gives each series a distribution: its quantiles and shortfalls."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import jax
import numpy as np

from twint_jax.fitting.inference.laws import Law
from twint_jax.fitting.inputs.complaints import FitWarning
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.results import risk
from twint_jax.fitting.results.estimates import Estimates
from twint_jax.fitting.results.labelling import Values
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def _fits_float32(law: Law) -> bool:
    """Whether float32 has room for each distribution, and rounds its loc by under 1% of a scale."""
    scale = law["scale"] if "scale" in law else np.diagonal(law["scale_tril"], 0, -2, -1)
    single = np.finfo(np.float32)
    # The margin is for what is computed from a scale: a fraction of it, or a far quantile.
    out_of_range = (scale < 1e3 * float(single.tiny)) | (scale > 1e-3 * float(single.max))
    size = np.abs(law["loc"])
    blurred = (size * float(single.eps) > 0.01 * scale) | (size > float(single.max))
    return not np.any(out_of_range | blurred)


class WithDistribution(Estimates, ABC):
    """A subclass gives `_law`."""

    @property
    def family(self) -> str:
        """The name of the fitted family."""
        return self._task.model.family

    @abstractmethod
    def _law(self) -> Law:
        """The arguments of each series' distribution, which is one of `family`."""

    @property
    def distribution(self) -> Distribution:
        """The fitted NumPyro distribution, batched over the series, in JAX's own precision."""
        from twint_jax.distributions._families import class_of_fit

        law = {name: np.array(value) for name, value in self._law().items()}
        if jax.dtypes.canonicalize_dtype(float) == np.float32 and not _fits_float32(law):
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
        return query.labelled(self._task, risk.answer(function, self.family, self._law(), query))

    def quantile(self, p: Tabular, *, portfolio: Tabular | None = None) -> Values:
        """Each fitted distribution's quantile at p, in float64; a list of p adds a last axis.

        A multivariate fit gives that of each coordinate, or with `portfolio=w` that of w @ x.
        """
        return self._risk(_univariate.ppf, p, portfolio)

    def expected_shortfall(self, p: Tabular, *, portfolio: Tabular | None = None) -> Values:
        """Each fitted distribution's mean below its quantile at p, laid out as `quantile` is."""
        return self._risk(_univariate.expected_shortfall, p, portfolio)
