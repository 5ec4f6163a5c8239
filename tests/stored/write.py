"""Write a fixture of today's pickle format: python -m tests.stored.write FILE [KIND ...]

Run it once for each new format, or name the kinds of result that are new, and keep every earlier
file. Beside each object is what it gave.
"""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

import twint_jax
from tests.stored.functions import by_level, decay, laplace_like
from twint_jax import distributions as classes

NEW_ROWS = {"x": [1.0, 2.0], "k": [3, 1], "Mkt-RF": [0.5, -0.5], "g": ["b", "a"]}


def results():
    rng = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=40, tz="Europe/London", name="day")
    panel = pd.DataFrame(rng.standard_t(3, (40, 2)), days, ["gold", "oil"])
    frame = pd.DataFrame(
        {
            "y": rng.standard_t(3, 40),
            "x": np.where(np.arange(40) == 7, np.nan, rng.uniform(1, 3, 40)),
            "k": pd.Categorical(np.arange(40) % 3 + 1),
            "Mkt-RF": rng.normal(size=40),
            "g": rng.choice(["a", "b"], 40),
        },
        days,
    )
    named = xr.DataArray(panel.rename_axis(columns="good")).assign_coords(
        unit=("good", ["oz", "bbl"])
    )
    lacking = frame[(frame["g"] == "a") | (frame["k"] != 2)]
    mistyped = frame.assign(y=frame["y"] + 5 * frame["x"], x=frame["x"].mask(days == days[3], 200))
    return {
        "fit": twint_jax.fit(panel, weights=np.arange(40) % 3, cov_type="sandwich"),
        "held": twint_jax.fit(panel, "jones_faddy", fixed={"loc": 0.0, "scale": 1.0}),
        "multivariate": twint_jax.fit(panel, "multivariate"),
        "dot": twint_jax.regress("y ~ .", data=frame),
        "transforms": twint_jax.regress("y ~ center(x) + C(g)", data=frame, dispersion="~ x"),
        "modal": twint_jax.regress("y ~ x", data=frame, family="jones_faddy", mode_via="skewness"),
        "measured": twint_jax.fit(
            panel, "normal", sigma=2, resolution=0.1, truncation=(-50, None), cov_type="hac", lags=2
        ),
        "rolling": twint_jax.fit(panel, window=30, step=5),
        "grouped": twint_jax.regress(
            "y ~ x", data=frame, family="normal", by="g", cov_type="cluster", clusters="k"
        ),
        "reweighted": twint_jax.fit(rng.standard_t(3, (80, 11)), "multivariate"),
        "curve": twint_jax.curve_fit(decay, frame["x"], panel + 3, {"height": 3, "rate": 0}),
        "maximize": twint_jax.maximize(laplace_like, panel, {"loc": 0.0}, {"loc": (-5, None)}),
        "garch": twint_jax.garch(panel, "t", asymmetric=True, window=30, step=10),
        "named": twint_jax.fit(named, "normal", axis="day"),
        "lagged": twint_jax.regress("y ~ center(lag(x))", data=frame, family="normal", by="g"),
        "absent": twint_jax.regress("y ~ k", data=lacking, family="normal", by="g"),
        "indexed": twint_jax.curve_fit(by_level, np.arange(40) % 2, frame["y"], family="normal"),
        "robust": twint_jax.regress("y ~ x", data=mistyped, estimator="robust"),
        "short and long": twint_jax.fit(panel.assign(oil=panel["oil"][:20])),
        "robust curve": twint_jax.curve_fit(
            decay, frame["x"], panel + 3, {"height": 3, "rate": 0}, estimator="robust"
        ),
        "grouped curve": twint_jax.curve_fit(
            decay, frame["x"], frame["y"] + 3, [3, 0], "normal", by=frame["g"]
        ),
        "pooled": twint_jax.regress(rng.standard_t(3, (12, 6)), np.vander(range(6), 2), pool=True),
        "newest first": twint_jax.fit(panel[::-1], "normal", window=30, step=5),
        "sampled": twint_jax.fit(panel, "normal", weights=np.linspace(1, 2, 40)),
        "compare": twint_jax.compare(panel, ["normal", "twint"]),
    }


def distributions():
    return {
        "TwinT": classes.TwinT(jnp.array([3.0, 4.0]), sampler="rejection"),
        "TwoPiece": classes.TwoPieceTwinT(3.0, 1.5),
        "JonesFaddy": classes.JonesFaddyTwinT(2.0, 3.0),
        "Azzalini": classes.AzzaliniTwinT(3.0, 0.5),
        "Generalized": classes.GeneralizedTwinT(1.5, 3.0),
        "Multivariate": classes.MultivariateTwinT(3.0, np.zeros(2), np.eye(2)),
        "MultivariateGeneralized": classes.MultivariateGeneralizedTwinT(1, 3, 0, np.eye(2)),
        "Half": classes.HalfTwinT(3.0, 2.0),
        "Truncated": classes.Truncated(classes.TwinT(3.0), low=0.0),
        "Censored": classes.Censored(classes.TwinT(3.0), np.array([0, 1])),
        "Rounded": classes.Rounded(classes.TwinT(3.0), 0.5),
        "t": twint_jax.fit(np.random.default_rng(0).standard_t(3, 40), "t").distribution,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)  # as in the tests that open the file
    _, path, *kinds = sys.argv
    fitted = {name: result for name, result in results().items() if name in kinds or not kinds}
    laws = {} if kinds else distributions()
    stored = {
        "results": fitted,
        "tables": {name: result.to_frame().to_csv() for name, result in fitted.items()},
        "new": NEW_ROWS,
        "lines": {
            name: np.asarray(fitted[name].predict(pd.DataFrame(NEW_ROWS).astype({"k": "category"})))
            for name in fitted.keys() & {"dot", "transforms", "modal", "lagged", "absent"}
        },
        "derived": {
            name: fitted[name].derive(lambda p: {"twice": 2 * p["coef"]["rate"]})
            for name in fitted.keys() & {"grouped curve"}
        },
        "distributions": laws,
        "log_probs": {n: np.asarray(d.log_prob(np.array([0.5, 2.0]))) for n, d in laws.items()},
    }
    with open(path, "wb") as file:
        pickle.dump(stored, file)
