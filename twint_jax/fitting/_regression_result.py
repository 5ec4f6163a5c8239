"""The result of a regression: that of a fit, with predictions and residuals."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting._backend import own_settings
from twint_jax.fitting._functions import at_probabilities, evaluate, probabilities
from twint_jax.fitting._intervals import critical_value
from twint_jax.fitting._result import FitResult
from twint_jax.fitting._task import Task
from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.regression import read_new_rows
from twint_jax.fitting.inputs.scopes import Scope, callers_scope
from twint_jax.fitting.inputs.tables import Table
from twint_jax.fitting.results import stored_formulas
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

    def __init__(self, task: Task, solution: Solution, formulas: dict[str, Any]):
        super().__init__(task, solution)
        self._formulas = formulas  # each a design, or after a pickle its stored form

    def __getstate__(self) -> dict[str, Any]:
        formulas = {
            key: formula if isinstance(formula, dict) else stored_formulas.store(formula)
            for key, formula in self._formulas.items()
        }
        return super().__getstate__() | {"formulas": formulas}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._formulas = {
            key: stored_formulas.from_format_1(*stored) if state["format"] == 1 else stored
            for key, stored in state["formulas"].items()
        }

    def _at(self, position: int) -> Self:
        member = super()._at(position)
        member._formulas = self._formulas
        return member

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

    def _new_design(self, key: str, what: str, new: Any, scope: Scope) -> Table:
        if key not in self._formulas:
            block = "coef" if key == "design" else "dispersion_coef"
            names = getattr(self._task.labels, block)
            return read_new_rows(what, new, names, self._task.model.blocks[block])
        if isinstance(self._formulas[key], dict):
            self._formulas[key] = stored_formulas.restore(self._formulas[key], scope)
        return self._formulas[key].at_new_rows(what, new)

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
        if new is None:
            return self._per_row(
                self._linear("coef", self._data().series.design), self._task.labels.rows
            )
        table = self._new_design("design", "new", new, callers_scope())
        return self._per_row(self._linear("coef", table.values), table.shown_index())

    def _law_at(self, new: Any, dispersion: Any, scope: Scope) -> tuple[dict[str, np.ndarray], Any]:
        """Each new or fitted row's distribution, and the rows' labels."""
        if dispersion is not None and (new is None or not self._task.model.dispersions):
            raise ValueError("dispersion= goes with new rows of a fit that had one; leave it out.")
        if new is None:
            return self._law(), self._task.labels.rows
        table = self._new_design("design", "new", new, scope)
        if not self._task.model.dispersions:
            return self._law(table.values), table.shown_index()
        if dispersion is None and "dispersion" not in self._formulas:
            raise ValueError("The scale depends on a design; pass its new rows as dispersion=.")
        source = new if dispersion is None else dispersion
        spread = self._new_design("dispersion", "dispersion", source, scope)
        if spread.values.shape[-2] != table.values.shape[-2]:
            raise ValueError("new and dispersion differ in length; give both the same rows.")
        matched = aligned("dispersion", spread.values, spread.index, table.index)
        return self._law(table.values, matched), table.shown_index()

    def predict_interval(
        self, new: Any = None, level: float = 0.95, *, dispersion: Any = None
    ) -> tuple[Any, Any]:
        """The central interval of the fitted distribution at each row, as (low, high).

        It takes the estimates as known. If `dispersion` was an array, pass its new rows too.
        """
        critical_value(level)
        law, index = self._law_at(new, dispersion, callers_scope())
        tail = np.asarray((1 - level) / 2)
        low = at_probabilities(_univariate.ppf, self.family, law, tail)
        high = at_probabilities(_univariate.isf, self.family, law, tail)
        return self._per_row(low, index), self._per_row(high, index)

    def _by_row_and_probability(self, generic: Any, p: Any, law: Any, index: Any) -> Any:
        levels = probabilities(p)
        values = at_probabilities(generic, self.family, law, levels)
        if not levels.ndim:
            return self._per_row(values, index)
        if index is None or values.ndim > 2:
            return values
        import pandas as pd

        return pd.DataFrame(values, index, levels)

    def quantile(self, p: Any, new: Any = None, *, dispersion: Any = None) -> Any:
        """The quantile at p of each new or fitted row; a list of p adds a last axis."""
        law, index = self._law_at(new, dispersion, callers_scope())
        return self._by_row_and_probability(_univariate.ppf, p, law, index)

    def expected_shortfall(self, p: Any, new: Any = None, *, dispersion: Any = None) -> Any:
        """Each new or fitted row's mean below its quantile at p, laid out as `quantile` is."""
        law, index = self._law_at(new, dispersion, callers_scope())
        return self._by_row_and_probability(_univariate.expected_shortfall, p, law, index)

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
