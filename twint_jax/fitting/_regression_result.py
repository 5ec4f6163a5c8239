"""The result of a regression: that of a fit, with predictions and residuals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting._backend import own_settings
from twint_jax.fitting._designs import read_design
from twint_jax.fitting._functions import evaluate
from twint_jax.fitting._inputs import Table, is_instance
from twint_jax.fitting._intervals import critical_value
from twint_jax.fitting._result import FitResult
from twint_jax.fitting._task import Task
from twint_jax.mle._modal import shapes_from_mode
from twint_jax.mle._solve import Solution
from twint_jax.stats import _univariate
from twint_jax.stats._family import Univariate


def _robustness(family: Univariate, x: Array, *params: Array) -> Array:
    """The pull of x on the line, over what it would be if the body's shape went on for ever."""
    *shapes, loc, scale = params
    z = (x - loc) / scale
    if family.name == "generalized":
        return 1 / jnp.hypot(1, jnp.exp(shapes[0] * jnp.log(jnp.abs(z)) - jnp.log(shapes[1])))
    mode = family.mode(*shapes)
    near = jnp.where(z < mode, -1e-5, 1e-5)
    offset = jnp.where(jnp.abs(z - mode) < 1e-5, near, z - mode)

    def stiffness(offset: Array) -> Array:
        at = mode + offset
        return (
            jax.jvp(
                lambda z: _univariate.logpdf(family, z, *shapes, 0.0, 1.0),
                (at,),
                (jnp.ones_like(at),),
            )[1]
            / offset
        )

    return jnp.clip(stiffness(offset) / stiffness(near), 0, 1)


class RegressionResult(FitResult):
    """A `FitResult` whose `params` hold "coef", then "scale" or "dispersion_coef", then the shapes.

    Values for each row are laid out as the responses were for pandas input, and otherwise have the
    rows on their last axis. A dropped row has NaN.
    """

    def __init__(self, task: Task, solution: Solution, terms: dict[str, Any]):
        super().__init__(task, solution)
        self._terms = terms

    def __getstate__(self) -> dict[str, Any]:
        formulas = {key: (side.text, side.training) for key, side in self._terms.items()}
        return super().__getstate__() | {"formulas": formulas}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from twint_jax.fitting._formulas import Terms

        super().__setstate__(state)
        self._terms = {
            key: Terms(text, "rhs", rows) for key, (text, rows) in state["formulas"].items()
        }

    @property
    def coef(self) -> Any:
        """The coefficients of the line."""
        return self.params["coef"]

    @property
    def dispersion_coef(self) -> Any:
        """The coefficients of log(scale^2), or None if the scale is constant."""
        return self.params.get("dispersion_coef")

    @property
    def dropped(self) -> Any:
        """The number of rows left out because a value was missing."""
        series, batch = self._data().series, self._task.batch
        missing = np.isnan(series.y)
        for design in (series.design, series.dispersion):
            missing = missing if design is None else missing | np.isnan(design).any(axis=-1)
        missing = missing if series.weights is None else missing | np.isnan(series.weights)
        return self._per_series(np.broadcast_to(missing.sum(axis=-1), batch).flatten(), "dropped")

    def _per_row(self, values: np.ndarray, index: Any) -> Any:
        series = self._task.labels.series
        if series is None and (index is None or values.ndim > 1):
            return values
        import pandas as pd

        return pd.Series(values, index) if series is None else pd.DataFrame(values.T, index, series)

    def _new_design(self, key: str, what: str, new: Any) -> Table:
        if key in self._terms:
            from twint_jax.fitting._formulas import as_frame

            return self._terms[key].design(as_frame(what, new))
        block = "coef" if key == "design" else "dispersion_coef"
        names, count = getattr(self._task.labels, block), self._task.model.blocks[block]
        if names is not None and is_instance(new, "pandas", "DataFrame"):
            if not names.isin(new.columns).all():
                raise ValueError(f"{what} lacks the columns {list(names.difference(new.columns))}.")
            new = new[names]
        table = read_design(what, new)
        if table.values.shape[-2:] == (count, 1) and np.ndim(new) == 1:  # one row
            table = Table(table.values.T)
        if table.values.shape[-1] != count:
            raise ValueError(
                f"{what} has {table.values.shape[-1]} columns but the fit had {count}; give it the "
                "same ones, the intercept included."
            )
        return table

    def _linear(self, block: str, design: np.ndarray) -> np.ndarray:
        return (design @ self._arrays()[block][..., None])[..., 0]

    def _law(self, design: Any = None, dispersion: Any = None) -> dict[str, np.ndarray]:
        """The arguments of each row's distribution."""
        if design is None:
            design, dispersion = self._data().series.design, self._task.series.dispersion
        model, line = self._task.model, self._linear("coef", design)
        law = {
            name: v[..., None] for name, v in self._arrays().items() if not name.endswith("coef")
        }
        if model.dispersions:
            law["scale"] = np.exp(self._linear("dispersion_coef", dispersion) / 2)
        if model.via_skewness:
            with own_settings():
                mode, df = (
                    jnp.asarray((line - law["loc"]) / law["scale"]),
                    jnp.asarray(law.pop("df")),
                )
                shapes = shapes_from_mode(self.family, mode, df)
                return law | dict(zip(model.declaration.shape_names, map(np.asarray, shapes)))
        return law | {"loc": line - evaluate(_univariate.mode, self.family, law | {"loc": 0})}

    def predict(self, new: Any = None) -> Any:
        """The line, which is the conditional mode, at new rows or at the fitted ones."""
        own = Table(self._data().series.design, self._task.labels.rows) if new is None else None
        table = own or self._new_design("design", "new", new)
        return self._per_row(self._linear("coef", table.values), table.index)

    def predict_interval(
        self, new: Any = None, level: float = 0.95, *, dispersion: Any = None
    ) -> tuple[Any, Any]:
        """The central interval of the fitted distribution at each row, as (low, high).

        It takes the estimates as known. If `dispersion` was an array, pass its new rows too.
        """
        critical_value(level)
        designs, index = [], self._task.labels.rows
        if new is not None:
            table = self._new_design("design", "new", new)
            designs, index = [table.values], table.index
            if self._task.model.dispersions:
                if dispersion is None and "dispersion" not in self._terms:
                    raise ValueError(
                        "The scale depends on a design; pass its new rows as dispersion=."
                    )
                spread = self._new_design(
                    "dispersion", "dispersion", new if dispersion is None else dispersion
                )
                if spread.values.shape[-2] != table.values.shape[-2]:
                    raise ValueError(
                        "new and dispersion differ in length; give both the same rows."
                    )
                designs.append(spread.values)
        if dispersion is not None and len(designs) < 2:
            raise ValueError("dispersion= goes with new rows of a fit that had one; leave it out.")
        law, tail = self._law(*designs), (1 - level) / 2
        low, high = (
            evaluate(f, self.family, law, tail) for f in (_univariate.ppf, _univariate.isf)
        )
        return self._per_row(low, index), self._per_row(high, index)

    @property
    def residuals(self) -> Any:
        """The responses less the line."""
        series = self._data().series
        return self._per_row(series.y - self._linear("coef", series.design), self._task.labels.rows)

    @property
    def robustness_weights(self) -> Any:
        """How much each row counts, from 1 in the body to 0 for an outlier that is ignored."""
        y = self._data().series.y
        weights = evaluate(_robustness, self.family, self._law(), y)
        return self._per_row(np.where(np.isnan(y), np.nan, weights), self._task.labels.rows)
