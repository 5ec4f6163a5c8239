"""Reproduce Baker and Jackson, "A new distribution for robust least squares".

python examples/paper.py [DATA_DIR] [--out DIR]

The density figure and the simulation study need no data. docs/paper.md says which files DATA_DIR
should hold for the rest, and where to get them.
"""

import argparse
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import twint_jax
from twint_jax import plot
from twint_jax.stats import twint

SIZES, ERROR_DFS = (50, 100, 200), (3, 5, 8, np.inf)
TOLERANCE = 1e-3  # a fit "replicates" least squares if both coefficients are this close

# The log-likelihoods that the paper prints, by family and by dispersion model.
MARIETTA = {
    ("t", None): 71.81,
    ("twint", None): 72.40,
    ("t", "~ CRSP"): 73.37,
    ("twint", "~ CRSP"): 73.48,
}
CURVES = {
    "glass": (
        "glass_fibre.csv",
        "strength",
        {"two_piece": -12.599, "jones_faddy": -13.030, "azzalini": -12.622},
    ),
    "NO2": (
        "no2.csv",
        "log_no2",
        {"t": -561.21, "twint": -560.90, "two_piece": -540.08, "jones_faddy": -553.12},
    ),
    "FTSE": (
        "ftse100_returns_1984_2013.csv",
        "ret_pct",
        {
            "t": -10668.23,
            "twint": -10668.64,
            "two_piece": -10659.92,
            "jones_faddy": -10662.22,
            "azzalini": -10660.81,
        },
    ),
}


def save(out, name):
    plt.savefig(out / f"{name}.png", dpi=100)
    plt.close()


def density_figure(out):
    x = np.linspace(-6, 6, 601)
    curves = {
        "twin-t, df 2": twint.pdf(x, 2),
        "t, df 2": stats.t.pdf(x, 2),
        "normal": stats.norm.pdf(x),
    }
    _, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax in axes:
        for (label, curve), style in zip(curves.items(), ("-", "--", ":")):
            ax.plot(x, curve, style, label=label)
        ax.set(xlabel="x", ylabel="density")
    axes[0].legend(frameon=False)
    axes[1].set(yscale="log", ylim=(1e-3, 0.6))
    save(out, "density")


def simulate(n, replicates=1000, seed=0):
    """The design, and responses of shape (error df, replicate, n)."""
    rng = np.random.default_rng([seed, n])
    design = np.column_stack([np.ones(n), np.linspace(0.1, 10, n)])
    errors = [
        stats.t.rvs(min(df, 1e300), size=(replicates, n), random_state=rng) for df in ERROR_DFS
    ]
    return design, design @ [-0.5, 2] + np.stack(errors)


def difference_figure(out, name, title, curves):
    _, axes = plt.subplots(2, 1, figsize=(6, 5.5), layout="constrained")
    for ax, column, label in zip(axes, (1, 0), ("slope", "intercept")):
        for (legend, gaps), width in zip(curves.items(), (2.4, 1)):
            ax.ecdf(gaps[:, column], linewidth=width, label=legend)
        ax.set(xlabel=f"absolute difference in the {label}", ylabel="share of data sets")
        ax.set_xlim(
            right=max(np.quantile(gaps[:, column], 0.99) for gaps in curves.values()),
            left=ax.get_xlim()[0] / 5,
        )
    axes[0].set_title(title)
    axes[0].legend(frameon=False, loc="lower right")
    save(out, name)


def simulation_study(out):
    start, normal_rows, heavy_rows = time.perf_counter(), {}, {}
    for n in SIZES:
        design, y = simulate(n)
        fits = {
            family: twint_jax.regress(y, design, family=family, estimator="ml")
            for family in ("normal", "t", "twint")
        }
        from_ols = {f: np.abs(fits[f].coef - fits["normal"].coef) for f in ("twint", "t")}
        from_t = np.abs(fits["twint"].coef - fits["t"].coef)
        for family, paper in (("twint", 0.75), ("t", 0.60)):
            normal_rows[n, family] = {
                "at df = inf": np.mean(fits[family].status[-1] == "gaussian_limit"),
                f"within {TOLERANCE:g}": np.mean(from_ols[family][-1].max(axis=1) < TOLERANCE),
                "paper": paper if n == 100 else np.nan,
            }
        for k, df in enumerate(ERROR_DFS[:-1]):
            gaps = {"twin-t": from_t[k, :, 1], "least squares": from_ols["t"][k, :, 1]}
            heavy_rows[n, df] = {label: np.mean(gap) for label, gap in gaps.items()}
        if n == 100:
            curves = {
                "twin-t from least squares": from_ols["twint"][-1],
                "t from least squares": from_ols["t"][-1],
            }
            difference_figure(out, "simulation_normal", "Normal errors, n = 100", curves)
            curves = {"twin-t from t": from_t[0], "least squares from t": from_ols["t"][0]}
            difference_figure(out, "simulation_t3", "t errors with 3 df, n = 100", curves)
    seconds = time.perf_counter() - start
    print(f"Simulation study: 12 scenarios x 1,000 data sets x 3 models, {seconds:.0f} s")
    print("\nNormal errors: share of fits that replicate least squares")
    print(pd.DataFrame(normal_rows).T.rename_axis(["n", "family"]).round(3).to_string(na_rep=""))
    print("\nt errors: mean distance of the slope from the t regression's")
    print(pd.DataFrame(heavy_rows).T.rename_axis(["n", "df"]).round(4).to_string())


def report(label, paper, ours):
    print(f"  {label:<38}{paper:>14}{ours:>14}")


def marietta(frame, out):
    for (family, dispersion), paper in MARIETTA.items():
        result = twint_jax.regress(
            "m_marietta ~ CRSP", data=frame, family=family, dispersion=dispersion, estimator="ml"
        )
        report(
            f"Marietta, {family}" + (", dispersion" if dispersion else ""),
            f"{paper:.2f}",
            f"{result.loglik:.3f}",
        )
    _, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    grid = pd.DataFrame({"CRSP": np.linspace(frame.CRSP.min(), frame.CRSP.max(), 50)})
    ax.fill_between(
        grid.CRSP, *result.predict_interval(grid, 0.9), color="0.9", label="90% interval"
    )
    ax.plot(grid.CRSP, result.predict(grid), label="twin-t, with dispersion")
    ax.plot(
        grid.CRSP,
        np.polyval(np.polyfit(frame.CRSP, frame.m_marietta, 1), grid.CRSP),
        "--",
        label="least squares",
    )
    ax.plot(frame.CRSP, frame.m_marietta, "k.")
    ax.set(xlabel="market excess return", ylabel="Martin Marietta excess return")
    ax.legend(frameon=False)
    save(out, "marietta")


def curve_fits(name, y, papers, out):
    fits = {family: twint_jax.fit(y, family, estimator="ml") for family in papers}
    for family, paper in papers.items():
        printed = f"{paper:.{3 if name == 'glass' else 2}f}"
        report(f"{name}, {family}", printed, f"{fits[family].loglik:.3f}")
    if name == "glass":
        report("glass, two_piece gamma", 0.67, f"{fits['two_piece'].params['gamma']:.3f}")
        report("glass, azzalini phi", -0.878, f"{fits['azzalini'].params['phi']:.3f}")
    if name != "FTSE":
        plot.density(
            list(fits.values()), plt.subplots(figsize=(6, 4), layout="constrained")[1]
        ).set_xlabel(y.name)
        return save(out, name.lower())
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    shown = [fits["t"], fits["twint"], twint_jax.fit(y, "normal")]
    plot.density(shown, left, log=True).set_xlabel("daily FTSE 100 return, %")
    for family, paper in (("t", "3.54 to 4.24"), ("twint", "2.65 to 3.07")):
        low, high = fits[family].confint(method="profile", parameters="df")["df"]
        report(f"FTSE, {family}, 95% interval for df", paper, f"{low:.2f} to {high:.2f}")
        plot.profile(fits[family], right)
    print("  The FTSE series is not the authors' exact sample, so these rows agree only roughly.")
    return save(out, "ftse")


def real_data(folder, out):
    def table(file):
        if (folder / file).exists():
            return pd.read_csv(folder / file)
        return print(f"  Skipped: there is no {folder / file}.")

    print("\nMaximum log-likelihoods")
    report("", "paper", "ours")
    if (frame := table("martin_marietta.csv")) is not None:
        marietta(frame, out)
    for name, (file, column, papers) in CURVES.items():
        if (frame := table(file)) is not None:
            curve_fits(name, frame[column], papers, out)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", nargs="?", type=Path)
    parser.add_argument("--out", type=Path, default=Path("paper_figures"))
    args = parser.parse_args()
    if args.data_dir and not args.data_dir.is_dir():
        parser.error(
            f"{args.data_dir} is not a folder; docs/paper.md lists the files to put in one."
        )
    jax.config.update("jax_enable_x64", True)
    args.out.mkdir(parents=True, exist_ok=True)
    density_figure(args.out)
    simulation_study(args.out)
    if args.data_dir:
        real_data(args.data_dir, args.out)
    print(f"\nFigures are in {args.out}.")


if __name__ == "__main__":
    main()
