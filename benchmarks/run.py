"""Time each piece of work beside its peer, on JAX's default device, and print the tables.

python benchmarks/run.py [GROUP ...]
"""

import argparse
import os
import platform

import curve_batches
import first_calls
import first_functions
import fits
import functions
import jax
import measured
import multivariate
import numpyro_steps
import other_models
import pooling
import real_tables
import robust
import scale
import scipy
import simulations
import timing
import user_models
import volatility

GROUPS = {
    "fit": fits.symmetric,
    "script": first_calls.whole_script,
    "first": first_calls.without_cache,
    "families": fits.families,
    "ties": fits.ties,
    "censored": measured.censored,
    "parts": measured.parts,
    "multivariate": multivariate.rows,
    "regression": fits.regression,
    "robust": robust.speed,
    "long": robust.long_regression,
    "pooled": pooling.speed,
    "after": robust.after_the_fit,
    "curves": user_models.curves,
    "dose": curve_batches.dose_responses,
    "peaks": curve_batches.peaks_in_jax,
    "hopeless": curve_batches.hopeless_start,
    "edited": first_functions.new_function,
    "plates": first_functions.plates,
    "rerun": first_functions.scripts_run_again,
    "maximize": user_models.maximize,
    "garch": volatility.rows,
    "functions": functions.evaluation,
    "skew": functions.skew,
    "sampling": functions.sampling,
    "nuts": functions.nuts,
    "steps": numpyro_steps.steps,
    "moments": numpyro_steps.first_moments,
    "matching": numpyro_steps.skew_regression,
    "scale": scale.rows,
    "outliers": user_models.outliers,
    "real": real_tables.tables,
    "simulated": simulations.tables,
    "discoveries": pooling.tables,
    "others": other_models.tables,
}
OWN_HEADERS = {"scale": scale.HEADER, "outliers": user_models.OUTLIER_HEADER}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; all by default")
    chosen = parser.parse_args().groups or list(GROUPS)
    if set(chosen) - set(GROUPS):
        parser.error(f"the groups are {', '.join(GROUPS)}")
    # Some groups start processes, which need room on the same accelerator.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    print(
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores; "
        f"SciPy {scipy.__version__}; Python {platform.python_version()}; float64."
    )
    print("SciPy, statsmodels, arch, NumPyro and jax.random have no twin-t, and run their own t.")
    print(f"\n{timing.HEADER}")
    for name in (name for name in GROUPS if name in chosen):
        if name in OWN_HEADERS:
            print(f"\n{OWN_HEADERS[name]}")
        for row in GROUPS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
