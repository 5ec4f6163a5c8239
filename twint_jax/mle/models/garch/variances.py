"""The variances of a GARCH(1,1), in the form of Glosten, Jagannathan and Runkle (1993).

With e = y - mu, h[t] = omega + (alpha + gamma [e[t-1] < 0]) e[t-1]^2 + beta h[t-1]. Before the
first row both e^2 and h are a presample variance, and half of that e^2 counts as a fall. Every
derivative of h follows the same recursion, with a drive of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.models.garch.recursions import accumulated, lagged

# Those of the arch package.
_BACKCAST_ROWS = 75
_BACKCAST_DECAY = 0.94


class Dynamics(NamedTuple):
    """The fields' names are those of the variables in jets."""

    mu: Array
    omega: Array
    alpha: Array
    gamma: Array
    beta: Array


class Returns(NamedTuple):
    """A series with its gaps closed, and with 0 after its end."""

    y: Array
    previous: Array  # y of the row before
    nobs: Array
    backcast: Array | None  # if None, the presample variance is the mean of e^2

    @staticmethod
    def of(y: Array, nobs: Array, initial: str) -> "Returns":
        places = jnp.arange(len(y), dtype=y.dtype)
        if initial == "sample":
            return Returns(y, lagged(y), nobs, backcast=None)
        weights = jnp.where(places < nobs, _BACKCAST_DECAY**places, 0)[:_BACKCAST_ROWS]
        deviations = y[:_BACKCAST_ROWS] - jnp.sum(y) / nobs
        backcast = jnp.sum(weights * deviations**2) / jnp.sum(weights)
        return Returns(y, lagged(y), nobs, backcast)

    def presample(self, mu: Array) -> Jet:
        if self.backcast is not None:
            return Jet(self.backcast)
        offset = mu - jnp.sum(self.y) / self.nobs
        is_real = jnp.arange(len(self.y), dtype=self.y.dtype) < self.nobs
        mean_square = jnp.sum(jnp.where(is_real, (self.y - mu) ** 2, 0)) / self.nobs
        return Jet.of(mean_square, {"mu": 2 * offset}, {("mu", "mu"): 2.0})


def without_gaps(values: Array, is_present: Array) -> Array:
    """The values that are present, moved to the front, and then zeros."""
    places = jnp.where(is_present, jnp.cumsum(is_present, dtype=jnp.int32) - 1, len(values))
    return jnp.zeros_like(values).at[places].set(values, mode="drop")


def _drive(returns: Returns, at: Dynamics, asymmetric: bool) -> Jet:
    """All of h[t] but beta h[t-1], with that term too in the first row."""
    _, omega, alpha, gamma, beta = map(Jet.variable, Dynamics._fields, at)
    is_first = (jnp.arange(len(returns.y)) == 0).astype(returns.y.dtype)
    is_later = 1 - is_first
    shock = returns.previous - at.mu
    square = Jet.of(shock * shock, {"mu": -2 * shock}, {("mu", "mu"): 2.0}) * is_later
    presample = returns.presample(at.mu) * is_first
    drive = omega + alpha * (square + presample) + beta * presample
    if not asymmetric:
        return drive
    is_fall = (shock < 0).astype(shock.dtype)
    return drive + gamma * (square * is_fall + presample * 0.5)


def variances(returns: Returns, at: Dynamics) -> Array:
    """h for each row. In the row after a series' end it is the forecast."""
    (values,) = accumulated([_drive(returns, at, asymmetric=True).value], at.beta)
    return values


def variances_of_rows(y: Array, at: Dynamics, initial: str) -> tuple[Array, Array]:
    """For a series as it was given: h for each row, or NaN if it is missing, and the next h."""
    is_present = ~jnp.isnan(y)
    counts = jnp.cumsum(is_present, dtype=jnp.int32)
    closed = jnp.pad(without_gaps(y, is_present), (0, 1))
    h = variances(Returns.of(closed, counts[-1].astype(y.dtype), initial), at)
    return jnp.where(is_present, h[counts - 1], jnp.nan), h[counts[-1]]


class Variances(NamedTuple):
    """h with its first derivatives. Its second ones are needed only in sums, so none is formed."""

    jet: Jet
    drive: Jet
    beta: Array

    @staticmethod
    def of(returns: Returns, at: Dynamics, asymmetric: bool) -> "Variances":
        drive = _drive(returns, at, asymmetric)
        others = [name for name in drive.first if name != "beta"]
        values, *solved = accumulated([drive.value, *map(drive.slope, others)], at.beta)
        slopes = dict(zip(others, solved))
        (slopes["beta"],) = accumulated([drive.slope("beta") + lagged(values)], at.beta)
        return Variances(Jet(values, dict(slopes)), drive, at.beta)

    def bends(self, factors: Array) -> Jet:
        """Terms whose sums are those of `factors` times each second derivative of h."""
        drives = [factors, lagged(factors, backwards=True)]
        of_row, of_next_row = accumulated(drives, self.beta, backwards=True)
        # Besides the drive's own, the term beta h[t-1] has one for each slope of h.
        by_beta = {
            ("beta", name): slope * (2 if name == "beta" else 1)
            for name, slope in self.jet.first.items()
        }
        zeros = jnp.zeros_like(factors)
        return Jet(zeros, {}, self.drive.second) * of_row + Jet.of(zeros, {}, by_beta) * of_next_row
