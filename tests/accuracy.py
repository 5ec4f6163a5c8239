"""Worst errors against a reference table. `python -m tests.accuracy` prints the docs' table."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from tests.cases import DECLARATIONS, DTYPES, UNIVARIATE, module

_ROWS = 512  # rows are repeated up to a multiple of this, so that tables share their programs
LIMITS = {
    np.float64: {"value": 1e-12, "quantile": 1e-11, "derivative": 1e-9},
    np.float32: {"value": 5e-5, "quantile": 1e-4, "derivative": 2e-3},
}
# The largest tail shape at which the "betainc" route is held to these errors.
BETAINC_RANGE = {np.float64: (1e3, 1e-10), np.float32: (50, 5e-4)}


def own_table():
    path = Path(__file__).parent / "reference" / "table.csv"
    return pd.read_csv(path)


def error(got, want):
    """The worst error over max(1, |value|); a value beyond the float range must be infinite."""
    largest, got, want = np.finfo(got.dtype).max, np.asarray(got, float), np.asarray(want, float)
    with np.errstate(invalid="ignore"):
        gap = np.abs(got - want) / np.maximum(1, np.abs(want))
    overflow = (np.abs(want) > float(largest) / 4) & (got == np.copysign(np.inf, want))
    return float(np.max(np.where(overflow, 0, np.where(np.isnan(gap), np.inf, gap)), initial=0))


def select(table, family, dtype):
    rows = table[(table.family == family) & (table.x.abs() <= np.finfo(dtype).max)]
    assert len(rows), f"{family} has no reference rows; see tests/reference/generate.py"
    rows = rows.iloc[np.resize(np.arange(len(rows)), len(rows) + -len(rows) % _ROWS)]
    names = DECLARATIONS[family].shape_names
    shapes = [rows[f"shape{k + 1}"].to_numpy(dtype) for k in range(len(names))]
    return rows, rows.x.to_numpy(dtype), shapes


def value_errors(table, family, dtype):
    rows, x, shapes = select(table, family, dtype)
    names = ("logpdf", "logcdf", "logsf")
    return {name: error(getattr(module(family), name)(x, *shapes), rows[name]) for name in names}


def betainc_error(table, family, dtype):
    rows, x, shapes = select(table, family, dtype)
    kept = np.ones(len(x), bool)
    for shape in shapes:
        kept &= (shape <= BETAINC_RANGE[dtype][0]) | np.isinf(shape)
    return max(
        error(getattr(module(family), name)(x, *shapes, method="betainc")[kept], rows[name][kept])
        for name in ("logcdf", "logsf")
    )


def derivative_errors(table, family, dtype):
    rows, x, shapes = select(table, family, dtype)
    functions, lower = module(family), (rows.logcdf < rows.logsf).to_numpy()
    domains = [shape.domain for shape in DECLARATIONS[family].shapes]

    def slopes(name):
        grads = jax.grad(lambda s: getattr(functions, name)(x, *s).sum())(shapes)
        return [
            g * np.where(np.isinf(s), 0, s) if domain.is_positive else g
            for g, s, domain in zip(grads, shapes, domains)
        ]

    tails = [jnp.where(lower, *pair) for pair in zip(slopes("logcdf"), slopes("logsf"))]
    # A derivative counts where its value is in range; at the median the smaller tail is ambiguous.
    usable = (rows.logpdf.abs() < float(np.finfo(dtype).max) / 1e4).to_numpy()
    sided = usable & ((rows.logcdf - rows.logsf).abs() > 1e-9).to_numpy()
    worst = {}
    for name, got, kept in (("dlogpdf", slopes("logpdf"), usable), ("dlogtail", tails, sided)):
        errors = []
        for k, slope in enumerate(got):
            want = rows[f"{name}_{k + 1}"].to_numpy()
            # Where phi = +-1 thins a tail, the slope in phi grows as x^8, out of the float range.
            inside = kept & ~(np.abs(want) > float(np.finfo(dtype).max) ** 0.75)
            errors.append(error(slope[inside], want[inside]))
        worst[name] = max(errors, default=0.0)
    return worst


def quantile_errors(table, family, dtype):
    """The log tail at each returned quantile, by the float64 tails that the table has checked."""
    _, _, shapes = select(table, family, dtype)
    shapes = list(np.unique(np.array(shapes), axis=1)[:, :, None]) if shapes else []
    tiny = np.log10(np.finfo(dtype).tiny) + 1e-3
    small = 10 ** np.concatenate([np.linspace(tiny, -6, 25), np.linspace(-5, -0.4, 24)])
    p = np.concatenate([small, [0.4999, 0.5, 0.5001, 0.7, 0.99, 0.999999]]).astype(dtype)[None]
    functions, largest, worst = module(family), float(np.finfo(dtype).max), {}
    exact = [shape.astype(float) for shape in shapes]
    for name, near, far in (("ppf", "logcdf", "logsf"), ("isf", "logsf", "logcdf")):
        x = np.asarray(getattr(functions, name)(p, *shapes), float)
        at = np.clip(x, -largest, largest)
        got = np.where(p <= 0.5, *(getattr(functions, f)(at, *exact) for f in (near, far)))
        want = np.broadcast_to(np.log(np.minimum(p, 1 - p).astype(float)), got.shape)
        overflowed = np.isinf(x) & (got >= want)
        worst[name] = error(got[~overflowed], want[~overflowed])
    return worst


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    reference = own_table()
    print("| Family | Type | `logpdf` | Log tails | Quantiles | Derivatives | `betainc` tails |")
    print("|---" * 7 + "|")
    for precision in DTYPES:
        for title in UNIVARIATE:
            case = (reference, title, precision)
            values = value_errors(*case)
            cells = [values.pop("logpdf"), max(values.values())]
            cells += [max(f(*case).values()) for f in (quantile_errors, derivative_errors)]
            numbers = " | ".join(f"{cell:.0e}" for cell in [*cells, betainc_error(*case)])
            print(f"| `{title}` | {precision.__name__} | {numbers} |")
