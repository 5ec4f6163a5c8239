"""One coefficient, across all the series of a batch."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes

from twint_jax.fitting.inference.intervals import critical_value
from twint_jax.fitting.inputs import spelling
from twint_jax.fitting.results.estimates import Estimates
from twint_jax.plot._common import GUIDE_COLOUR, given_or_new

_FOUND_COLOUR = "C3"


def _name_in_table(result: Estimates, coefficient: Hashable) -> str:
    names = result.param_names
    written = spelling.among_formula_names(coefficient, names)
    for name in (written, f"coef[{coefficient}]"):
        if name in names:
            return str(name)
    raise ValueError(
        f"This result has no coefficient {coefficient!r}; its parameters are {names[:20]}."
        + spelling.suggestion(coefficient, names)
    )


def volcano(
    result: Estimates, coefficient: Hashable, ax: Axes | None = None, *, rate: float = 0.05
) -> Axes:
    """Each series' estimate of one coefficient against its p-value, with the discoveries in red.

    Args:
        result: That of a batch.
        coefficient: Its name; or its position, if the coefficients have no names.
        ax: Where to draw.
        rate: The false discovery rate. A series is a discovery if its q-value is under this.

    Returns:
        The Axes.

    Examples:
        >>> import numpy as np
        >>> from twint_jax import plot, regress
        >>> y = np.random.default_rng(0).normal(size=(500, 6))
        >>> plot.volcano(regress(y, np.ones((6, 1)), family="normal", pool=True), 0).get_xlabel()
        'coef[0]'
    """
    if not isinstance(result, Estimates) or not result._task.batch:
        raise TypeError("volcano draws a point for each series; pass the result of a batch.")
    critical_value(rate)
    name = _name_in_table(result, coefficient)
    rows = result.table().xs(name, level=-1).dropna(subset="pvalue")
    if rows.empty:
        raise ValueError(f"No series has a p-value for {name!r}; choose a free coefficient.")
    heights = -np.log10(np.maximum(rows["pvalue"], np.finfo(float).tiny))
    is_found = rows["qvalue"] < rate

    ax = given_or_new(ax)
    for is_drawn, colour, label in (
        (~is_found, GUIDE_COLOUR, "others"),
        (is_found, _FOUND_COLOUR, f"{is_found.sum():,} with q < {rate:g}"),
    ):
        points = rows["estimate"][is_drawn], heights[is_drawn]
        ax.scatter(*points, s=8, color=colour, alpha=0.6, linewidth=0, label=label)
    ax.set_xlabel(name, parse_math=False)
    ax.set(ylabel="-log10 of the p-value", ylim=(0, None))
    ax.legend(frameon=False)
    return ax
