"""What the figures draw."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import fit, plot, regress

RNG = np.random.default_rng(0)
Y = RNG.standard_t(3, 250)
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_density_draws_the_chosen_series_on_the_given_axes():
    panel, (_, ax) = fit(pd.DataFrame({"a": Y, "b": 5 + Y})), plt.subplots()
    assert plot.density(panel, ax, log=True, series="b") is ax and ax.get_yscale() == "log"
    x, height = ax.lines[0].get_data()
    assert_allclose(np.log(height), fit(Y).distribution.log_prob(x - 5), rtol=1e-6)
    bars = ax.patches[0].get_data()
    assert bars.values @ np.diff(bars.edges) == pytest.approx(1)
    for series in (None, "c", 2):
        with pytest.raises(ValueError, match="series="):
            plot.density(panel, series=series)


def test_qq_points_lie_in_the_band():
    ax = plot.qq(fit(Y))
    points = np.column_stack(ax.lines[1].get_data())
    assert_array_equal(points[:, 1], np.sort(Y))
    assert ax.collections[0].get_paths()[0].contains_points(points).mean() > 0.9


def test_the_profile_crosses_its_cut_at_the_interval():
    result = fit(Y)
    ends = result.confint(method="profile", parameters="df")["df"]
    assert_allclose(np.interp(ends, *plot.profile(result).lines[0].get_data()), -1.9207, atol=0.01)
    assert np.all(np.diff(plot.profile(fit(np.linspace(0, 1, 250))).lines[0].get_ydata()) > -1e-9)
    with pytest.raises(ValueError, match="not a free shape"):
        plot.profile(result, parameter="gamma")


def test_diagnostics_leave_out_dropped_rows():
    x = np.column_stack([np.ones(60), np.arange(60.0)])
    result = regress(np.append(np.nan, Y[:59] + x[1:, 1]), x)
    left, _, right, _ = plot.diagnostics(result)
    assert_allclose(left.collections[0].get_offsets()[:, 1], result.residuals[1:])
    assert_allclose(right.collections[0].get_offsets()[:, 1], result.robustness_weights[1:])
    with pytest.raises(TypeError, match="result of regress"):
        plot.diagnostics(fit(Y))


def test_the_axes_level_series_and_bins_are_those_asked_for():
    panel = fit(pd.DataFrame({"a": 5 * Y, "b": Y}))
    _, axes = plt.subplots(1, 6)
    assert plot.profile(panel, axes[0], level=0.5, series="b") is axes[0]
    cut = [line.get_ydata()[0] for line in axes[0].lines[1:]]
    assert pytest.approx(-(0.6745**2) / 2, abs=1e-4) in cut
    assert len(plot.density(panel, axes[1], bins=7, series="b").patches[0].get_data().values) == 7

    def height_of_band(level):
        band = plot.qq(panel, level=level, series="b").collections[0]
        return np.ptp(band.get_paths()[0].vertices[:, 1])

    assert height_of_band(0.5) < height_of_band(0.95) / 1.2
    lines = regress(np.stack([5 * Y[:60], Y[:60]]), np.ones((60, 1)))
    left, *_ = plot.diagnostics(lines, axes[3:], series=1)
    assert left is axes[3]
    assert_allclose(left.collections[0].get_offsets()[:, 1], lines.residuals[1])


def test_a_family_keeps_its_colour():
    fits = {family: fit(Y, family) for family in ("normal", "t", "twint")}
    colours = {line.get_label(): line.get_color() for line in plot.density([*fits.values()]).lines}
    assert len(set(colours.values())) == 3
    for family in ("twint", "t"):
        assert plot.profile(fits[family]).lines[0].get_color() == colours[family]
        assert plot.density(fits[family]).lines[0].get_color() == colours[family]
    first, second = plot.density([fits["t"], fits["t"]]).lines
    assert first.get_linestyle() != second.get_linestyle()
