"""Whether a function of the estimates moves by jumps, which its slopes do not show.

The result of a search does, such as the best point of a grid or the end of a bisection. So the
function is followed across the estimates' uncertainty in short steps. If it is continuous, its rise
over a step lies between those that its slopes at the step's two ends would give.
"""

import numpy as np

from twint_jax.fitting.execution import parameter_functions
from twint_jax.fitting.execution.parameter_functions import ParameterFunction
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import delta, intervals
from twint_jax.mle.models.interface.solution import Solution

_STATIONS = np.linspace(-3, 3, 13)  # standard errors
_TOLERATED = 0.1  # the share of the whole rise and fall that the slopes may leave unexplained
_ROUNDING = 1e-9  # of a value, under which it has not moved


def has_jumps(task: Task, solution: Solution[np.ndarray], function: ParameterFunction) -> bool:
    """Whether some value of some series has."""
    whole_rise: np.ndarray | float = 0.0
    unexplained: np.ndarray | float = 0.0
    for move in delta.independent_errors(task, solution):
        if not np.any(move):
            continue
        points = np.stack(
            [intervals.moved(task.model.layout, solution.values, k * move) for k in _STATIONS]
        )
        values = np.stack([parameter_functions.values_at(function, point) for point in points])
        slopes = np.stack([parameter_functions.slopes_at(function, point) for point in points])
        with np.errstate(all="ignore"):
            steps = np.nan_to_num(np.diff(points, axis=0))[..., None]  # df may be inf throughout
            by_slope = [np.nansum(steps * ends, axis=2) for ends in (slopes[:-1], slopes[1:])]
            rises = np.diff(values, axis=0)
            nearest = np.clip(rises, np.minimum(*by_slope), np.maximum(*by_slope))
            unexplained = unexplained + np.nansum(np.abs(rises - nearest), axis=0)
            whole_rise = whole_rise + np.nansum(
                np.abs(rises) + _ROUNDING * np.abs(values[1:]), axis=0
            )
    return bool(np.any(unexplained > _TOLERATED * whole_rise))
