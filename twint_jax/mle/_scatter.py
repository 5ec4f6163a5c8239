"""The likelihood of a multivariate family.

Coordinates are m and a lower-triangular T, with z = T y - m. As z is linear in them, the Hessian is
one weighted Gram matrix plus a block for each row of T.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from twint_jax.mle._charts import CHARTS, Twin
from twint_jax.mle._jet import Jet
from twint_jax.mle._linalg import dot
from twint_jax.mle._linear import usable_rows
from twint_jax.mle._problem import (
    DEGENERATE,
    NON_FINITE,
    TOO_FEW,
    Derivatives,
    Guess,
    Likelihood,
    Model,
    Series,
    first_defect,
)
from twint_jax.mle._standardise import summarise
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import log
from twint_jax.special._loops import fori_loop

_BLOCK = 4096  # rows whose per-parameter derivatives are held at once


def _invert(tril: Array) -> Array:
    return solve_triangular(tril, jnp.eye(len(tril), dtype=tril.dtype), lower=True)


def _moments(y: Array, weights: Array, loc: Array) -> tuple[Array, Array]:
    """The weighted mean, unless `loc` gives it, and a Cholesky factor of the scatter about it."""
    share = weights / jnp.sum(weights)
    centre = jnp.where(jnp.isnan(loc), dot(share, y), loc)
    offset = y - centre[None]
    return centre, jnp.linalg.cholesky(dot(offset.T * share[None], offset))


class Scatter(Likelihood):
    chart: Twin

    def __init__(self, model: Model, series: Series):
        self.model, dim = model, model.dim
        loc, entries, self.held_shapes = model.split(series.fixed)
        self.chart = self.chart_for(CHARTS[model.family], self.held_shapes)  # type: ignore[assignment]
        self.lower, self.body = np.tril_indices(dim), dim + entries.size
        usable, self.weights, (self.nobs, bad) = usable_rows(series)
        y, weights = jnp.where(usable[:, None], series.y, 0), lax.stop_gradient(self.weights)

        summary = jax.vmap(summarise, (1, None))(lax.stop_gradient(y), weights)
        centre = jnp.where(jnp.isnan(loc), summary.centre, lax.stop_gradient(loc))
        spread = jnp.where(summary.spread > 0, summary.spread, 1)
        y = jnp.where(
            (usable & (weights > 0))[:, None] | (jnp.abs(y - centre[None]) < 1e3 * spread[None]),
            y,
            centre[None],
        )
        y = (y / 2 - centre[None] / 2) / spread[None] * 2
        # A far row is pulled in along its ray, and its log distance made up afterwards.
        reach = lax.stop_gradient(jnp.max(jnp.abs(y), axis=1)) / by_precision(y, 1e15, 1e4)
        self.log_excess = log(jnp.maximum(reach, 1))
        y /= jnp.maximum(reach, 1)[:, None]

        pinned = jnp.where(jnp.isnan(loc), jnp.nan, 0).astype(y.dtype)
        middle, root = self._resistant(lax.stop_gradient(y), weights, pinned)
        flat = ~(jnp.min(jnp.diagonal(root)) > by_precision(y, 1e-6, 1e-3))
        given = self._matrix(entries) / spread[:, None]
        self.root = lax.stop_gradient(given) if model.scale_anchored else root
        whiten = _invert(self.root)
        self.y = dot(y - middle[None], whiten.T)
        self.log_unit = jnp.sum(jnp.log(jnp.diagonal(self.root)) + jnp.log(spread))

        one = jnp.ones_like(self.held_shapes)
        self.origin = model.join(centre + spread * middle, jnp.zeros_like(entries), 0 * one)
        self.unit = model.join(spread, spread[self.lower[0]], one)
        held_t = dot(_invert(given), self.root)[self.lower] if model.scale_anchored else entries
        self.loc_offset = jnp.where(jnp.isnan(loc), 0, (loc - centre) / spread)
        self.y -= dot(whiten, self.loc_offset)[None]
        self.held_body = jnp.concatenate([pinned, held_t])
        needed = (
            jnp.sum(jnp.isnan(self.held_shapes)) + jnp.isnan(loc[0]) + dim * jnp.isnan(entries[0])
        )
        self.defect = first_defect(
            (bad > 0, NON_FINITE),
            (~(self.nobs > needed.astype(y.dtype)), TOO_FEW),
            (flat & (not model.scale_anchored), DEGENERATE),
        )
        mean, plain = _moments(lax.stop_gradient(self.y), weights, pinned)
        identity = jnp.eye(dim, dtype=y.dtype)
        self.guess = Guess(
            resistant=self._pack(0 * middle, identity),
            df=jnp.asarray(4.0, y.dtype),
            least_squares=self._pack(dot(_invert(plain), mean), _invert(plain)),
            wild=~(jnp.max(jnp.abs(plain)) < 1e4),
            unusual=jnp.asarray(True),
        )

    def _resistant(self, y: Array, weights: Array, loc: Array) -> tuple[Array, Array]:
        """Reweighting steps for a t's location and scatter, from coordinatewise estimates."""
        dim = self.model.dim

        def reweight(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z = dot(y - state[0][None], _invert(state[1]).T)
            return _moments(y, weights / (3 + jnp.sum(z * z, axis=1)), loc)

        return fori_loop(12, reweight, (jnp.zeros_like(y[0]), jnp.eye(dim, dtype=y.dtype)))

    def _matrix(self, entries: Array) -> Array:
        return jnp.zeros((self.model.dim,) * 2, entries.dtype).at[self.lower].set(entries)

    def _pack(self, m: Array, t: Array) -> Array:
        return jnp.concatenate([m, t[self.lower]])

    def _unpack(self, theta: Array) -> tuple[Array, Array]:
        return theta[: self.model.dim], self._matrix(theta[self.model.dim : self.body])

    def evaluate(self, theta: Array, smoothing: Array, weights: Array) -> Derivatives:
        dim, (m, t), c = self.model.dim, self._unpack(theta), self.chart.expand(theta[self.body :])
        # Each coordinate is the coefficient of one column of [y, -1] in one element of z.
        row = np.concatenate([np.arange(dim), self.lower[0]])
        column = np.concatenate([np.full(dim, dim), self.lower[1]])
        shapes = range(1, theta.size - self.body + 1)

        def sums(y: Array, weights: Array, log_excess: Array) -> tuple[Array, Array, Array]:
            z, extended = dot(y, t.T) - m[None], jnp.concatenate([y, -jnp.ones_like(y[:, :1])], 1)
            square = jnp.sum(z * z, axis=1) + smoothing**2 + by_precision(y, 1e-100, 1e-15)
            log_square, constant = (
                Jet(square, {0: 1.0}).log(log(square) + 2 * log_excess),
                c["log_norm"],
            )
            if self.model.scale_anchored:
                log_square += c["log_width"] * -2.0
                constant += c["log_width"] * -float(dim)
            jet = (self.chart.radial_kernel(log_square, c) + constant) * -weights
            pull = 2 * z[:, row] * extended[:, column]
            gram = 2 * dot(extended.T * jet.first[0][None], extended)
            inner = jnp.where(row[:, None] == row[None], gram[column][:, column], 0)
            inner += dot(pull.T * jet.second[0, 0][None], pull)
            cross = dot(jnp.stack([jet.second[0, i] for i in shapes]), pull)
            own = [[jnp.sum(jet.second[min(i, j), max(i, j)]) for j in shapes] for i in shapes]
            slopes = jnp.stack([jnp.sum(jet.first[i]) for i in shapes])
            grad = jnp.concatenate([dot(jet.first[0], pull), slopes])
            return jnp.sum(jet.value), grad, jnp.block([[inner, cross.T], [cross, jnp.array(own)]])

        value, grad, hessian = _sum_in_blocks(sums, self.y, weights, self.log_excess)
        total, diagonal = jnp.sum(weights), np.flatnonzero(row == column)
        value -= total * jnp.sum(jnp.log(theta[diagonal]))
        grad = grad.at[diagonal].add(-total / theta[diagonal])
        return value, grad, hessian.at[diagonal, diagonal].add(total / theta[diagonal] ** 2)

    def _narrowing(self, k: Array) -> Any:
        return 1.0 if self.model.scale_anchored else jnp.exp(-self.chart.constants(k)["log_width"])

    def natural(self, theta: Array) -> Array:
        (m, t), k = self._unpack(theta), theta[self.body :]
        tril = dot(self.root, _invert(t))
        shapes = jnp.asarray(self.chart.shapes(k), theta.dtype)
        return self.model.join(dot(tril, m), tril[self.lower] * self._narrowing(k), shapes)

    def body_coordinates(self, line: Array, spread: Array, k: Array) -> Array:
        tril = jnp.where(jnp.isnan(spread[0]), self.root, self._matrix(spread) / self._narrowing(k))
        return self._pack(dot(_invert(tril), line), dot(_invert(tril), self.root))

    def moved(self, body: Array, move: Any, factor: Any) -> Array:
        return body.at[: self.model.dim].add(move / self.model.dim**0.5) / factor

    def body_limits(self, theta: Array) -> Array:
        size = jnp.max(jnp.abs(theta[self.model.dim : self.body]))
        return jnp.full(self.body, 2 * size).at[: self.model.dim].add(2)

    def collapsed(self, theta: Array) -> Array:
        return jnp.max(jnp.abs(theta[self.model.dim : self.body])) > by_precision(theta, 1e5, 3e2)


def _sum_in_blocks(sums: Any, *tables: Array) -> Any:
    whole = len(tables[0]) // _BLOCK * _BLOCK
    if len(tables[0]) <= _BLOCK:
        return sums(*tables)
    blocks = [table[:whole].reshape(-1, _BLOCK, *table.shape[1:]) for table in tables]
    rest = sums(*(table[whole:] for table in tables))
    return lax.scan(lambda total, b: (jax.tree.map(jnp.add, total, sums(*b)), None), rest, blocks)[
        0
    ]
