"""From a chart's kernel to the value, gradient and Hessian of a univariate likelihood.

Terms are keyed by the variables that they are derivatives in: 0 is the line, 1 the log scale, and
the shapes follow.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from twint_jax.mle._charts import Chart
from twint_jax.mle._jet import Jet
from twint_jax.mle._kernels import TwinTerms, clip_limit, twin_terms, twin_total
from twint_jax.mle._linalg import FEW_COLUMNS, dot, fused_sums, stored
from twint_jax.mle._problem import Derivatives, Model

Terms = dict[tuple[int, ...], Any]


def _within(x: Array, limit: float) -> Array:
    """`jnp.clip` as two selects, which vectorise, and pass NaN on."""
    return jnp.where(jnp.abs(x) > limit, jnp.where(x > 0, limit, -limit), x)


def _standardised(residual: Array, inverse: Array) -> tuple[Array, Array]:
    """z clipped so that its powers stay in range, and z itself."""
    raw = residual * inverse
    return _within(raw, clip_limit(raw)), _within(raw, float(jnp.finfo(raw.dtype).max) / 2**20)


def observation_terms(
    model: Model,
    chart: Chart,
    c: dict[str, Jet],
    residual: Array,
    log_scale: Array,
    smoothing: Array,
) -> Terms:
    """Each observation's log density and its derivatives."""
    inverse = jnp.exp(-log_scale)
    z, raw = _standardised(residual, inverse)
    jet, constant = Jet(z, {0: 1.0}), c["log_norm"]
    if model.scale_anchored:
        jet, raw = jet * c["narrowing"], raw * c["narrowing"].value
        constant += c["log_width"] * -1.0
    if model.loc_anchored:
        jet, raw = jet + c["shift"] * -1.0, raw - c["shift"].value
    log_density = chart.kernel(jet, raw, c, smoothing) + constant

    d1, d2, shapes = log_density.first, log_density.second, range(1, chart.held.size + 1)
    turn = z * d2[0, 0] + d1[0]
    terms = {(): log_density.value - log_scale, (0,): -d1[0] * inverse, (1,): -z * d1[0] - 1}
    terms |= {(0, 0): d2[0, 0] * inverse * inverse, (0, 1): turn * inverse, (1, 1): turn * z}
    for i in shapes:
        terms |= {(i + 1,): d1[i], (0, i + 1): -d2[0, i] * inverse, (1, i + 1): -d2[0, i] * z}
        terms |= {(i + 1, j + 1): d2[i, j] for j in shapes if j >= i}
    return terms


def _gather(sums: Terms) -> Derivatives:
    variables = range(sum(len(key) == 1 for key in sums))
    rows = [[sums.get((min(i, j), max(i, j)), 0) for j in variables] for i in variables]
    return sums[()], jnp.array([sums[(i,)] for i in variables]), jnp.array(rows)


def _fused_total(terms: Terms, columns: dict[int, Array]) -> Derivatives:
    """One pass, with a term for each pair of coefficients."""
    variables = range(sum(len(key) == 1 for key in terms))
    owners = [
        (i, column) for i in variables for column in (columns[i].T if i in columns else [1.0])
    ]
    spread: Terms = {(): terms[()]}
    for m, (i, left) in enumerate(owners):
        spread[(m,)] = terms[(i,)] * left
        spread |= {
            (m, n): terms[i, j] * left * right for n, (j, right) in enumerate(owners) if n >= m
        }
    return _gather(dict(zip(spread, fused_sums(list(spread.values())))))


def total(terms: Terms, columns: dict[int, Array]) -> Derivatives:
    """Sum each term against the `columns` of the variables that have any."""
    if sum(matrix.shape[1] for matrix in columns.values()) <= FEW_COLUMNS:
        return _fused_total(terms, columns)
    plain = [key for key in terms if not any(i in columns for i in key)]
    sums = dict(zip(plain, fused_sums([terms[key] for key in plain])))
    ones, variables = jnp.ones_like(terms[()])[:, None], range(sum(len(key) == 1 for key in terms))

    def block(*key: int) -> Array:
        if key in sums:
            return sums[key].reshape(1, 1)
        right = columns.get(key[1], ones) if len(key) == 2 else ones
        return dot(columns.get(key[0], ones).T * terms[key][None], right)

    upper = {(i, j): block(i, j) for i in variables for j in variables if i <= j}
    blocks = [[upper[i, j] if i <= j else upper[j, i].T for j in variables] for i in variables]
    return sums[()], jnp.concatenate([block(i)[:, 0] for i in variables]), jnp.block(blocks)


def twin_sums(
    model: Model, chart: Chart, c: dict[str, Jet], residual: Array, log_scale: Array, weights: Array
) -> Derivatives:
    """A plain fit of twin-t pieces needs six sums a piece, with the chain rule applied after."""
    c = {name: jet.renumbered(1) for name, jet in c.items()}
    body = Jet(log_scale, {1: 1.0})
    body = body + c["log_width"] if model.scale_anchored else body
    widths = [body + piece for piece in chart.pieces(c)]
    inverse, shares = jnp.exp(-widths[0].value), [weights]
    if len(widths) == 2:
        left = residual < 0
        inverse = jnp.where(left, inverse, jnp.exp(-widths[1].value))
        shares = [jnp.where(left, weights, 0), jnp.where(left, 0, weights)]
    terms = twin_terms(*_standardised(residual, inverse), c["u"].value)
    count, *sums = fused_sums([weights, *(term * share for share in shares for term in terms)])
    jet = (c["log_norm"] + body * -1.0) * count
    for k, width in enumerate(widths):
        jet += twin_total(TwinTerms(*sums[6 * k : 6 * k + 6]), Jet(0.0, {0: 1.0}), width, c["u"])
    jet *= -1.0
    slopes = [((i,), slope) for i, slope in jet.first.items()]
    totals: Terms = dict([((), jet.value), *slopes, *jet.second.items()])
    return _gather(stored(totals))
