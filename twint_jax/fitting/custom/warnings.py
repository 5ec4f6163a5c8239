"""What a fit of a user's density says, beyond what one of any function does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twint_jax.fitting.execution import blocks
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.probes import Probe
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.results.causes import FailedSeries
from twint_jax.fitting.results.labelling import series_name
from twint_jax.mle.core.status import DEGENERATE, MAX_STEPS, NON_FINITE
from twint_jax.mle.models.interface.rows import incomplete_rows, row_weights
from twint_jax.mle.models.interface.solution import Solution

_LONGEST_LAG = 24  # a gap that spoils more terms than this is taken to have entered a recursion

CURES = {
    NON_FINITE: "Some term of log_density is not finite at the start; start elsewhere.",
    MAX_STEPS: (
        "The search found no maximum; start nearer, give bounds, and see that log_density has "
        "finite derivatives and no jump. Hold a parameter that sets the end of the support."
    ),
    DEGENERATE: "The likelihood rises without limit towards a bound; move that bound in.",
}


class _Faults(NamedTuple):
    """Which of a series' terms are not finite at its start, and which have no finite derivative."""

    in_value: np.ndarray
    in_derivatives: np.ndarray


def _faults_at_start(task: Task, position: int) -> _Faults:
    from twint_jax.mle.tracing import absorbing_zeros  # whose `jax.extend` loads slowly

    probe = Probe.of(task, position)
    model = probe.model
    free = np.flatnonzero(task.free()[position, : len(model.bounds)])

    @jax.jit
    def faults(parameters: Array, columns: Array) -> tuple[Array, Array]:
        def lacks_derivative(direction: Array) -> Array:
            def slopes(point: Array) -> Array:
                return jax.jvp(lambda at: model.call(at, columns), (point,), (direction,))[1]

            def slopes_and_bends(point: Array) -> tuple[Array, Array]:
                return jax.jvp(slopes, (point,), (direction,))

            first, second = absorbing_zeros.evaluate(slopes_and_bends, parameters)
            return ~jnp.isfinite(first + second)

        directions = jnp.eye(len(parameters), dtype=parameters.dtype)[free]
        in_derivatives = jnp.any(lax.map(lacks_derivative, directions), axis=0)
        return ~jnp.isfinite(model.call(parameters, columns)), in_derivatives

    with own_settings(task.dtype):
        in_value, in_derivatives = map(np.asarray, faults(probe.start, probe.columns))
    return _Faults(in_value, in_derivatives & ~in_value)


def faulty_row(task: Task, solution: Solution[np.ndarray]) -> str:
    """A sentence that names a row whose term kept a search from setting out, if there is one."""
    failed = np.flatnonzero(np.isin(solution.status, (NON_FINITE, MAX_STEPS)))
    if not failed.size:
        return ""
    position = int(failed[0])
    faults = _faults_at_start(task, position)
    data = task.take(failed[:1]).data
    (counts,) = row_weights(data) > 0
    lacks_value = solution.status[position] == NON_FINITE
    is_faulty = faults.in_value if lacks_value else faults.in_derivatives
    first_term = len(counts) - len(is_faulty)
    rows = first_term + np.flatnonzero(is_faulty & counts[first_term:])
    if not rows.size:
        return ""
    row = FailedSeries.at(task, position).row_name(rows[0])
    series = f" of series {series_name(task, position)}" if task.batch else ""
    fault = "is not finite" if lacks_value else "has a derivative that is not finite"
    return (
        f"At the start, the term of row {row}{series} {fault} ({len(rows)} such in all); check "
        "that row's values, or move the start."
    )


def spoilt_by_gaps(task: Task, solution: Solution[np.ndarray]) -> str:
    """A sentence for series in which a missing value has spoilt far more terms than its own."""
    suspects = np.flatnonzero(solution.status != NON_FINITE)
    if task.data.weights is None:
        suspects = suspects[solution.nobs[suspects] < task.length - _LONGEST_LAG]
    count = 0
    for places in blocks.cut(task, suspects):
        data = task.take(suspects[places]).data
        missing = incomplete_rows(data)
        gaps = missing[:, 0] + np.sum(missing[:, 1:] & ~missing[:, :-1], axis=1)
        weights = row_weights(data)
        lost = weights.sum(axis=1) - solution.nobs[suspects[places]]
        allowed = _LONGEST_LAG * gaps * weights.max(axis=1, initial=0)
        count += int(np.sum((gaps > 0) & (lost > allowed)))
    if not count:
        return ""
    return (
        f"In {count} of {task.count} series a missing value spoils many other terms, which were "
        "left out; see nobs. If log_density has a recursion or a mean, make it skip NaN, as with "
        "jnp.where or jnp.nanmean."
    )
