"""The holdings of a portfolio, matched to a multivariate fit's coordinates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.inputs.labels import AxisLabels, is_default
from twint_jax.fitting.inputs.tables import read, read_labelled_rows


class Portfolios(NamedTuple):
    holdings: np.ndarray  # a vector, or a row for each portfolio
    names: AxisLabels


def _by_label(holdings: np.ndarray, assets: AxisLabels, coordinates: AxisLabels) -> np.ndarray:
    """A coordinate that is not named is not held."""
    assert assets is not None and coordinates is not None
    if not (assets.is_unique and coordinates.is_unique):
        raise ValueError(
            "The labels of portfolio, or of the fit's columns, repeat; pass a plain array to go "
            "by position."
        )
    places = coordinates.get_indexer(assets)
    if np.any(places < 0):
        raise ValueError(
            f"portfolio names {list(assets[places < 0][:5])}, which the fit does not have; leave "
            "those out, or fit them too."
        )
    whole = np.zeros((*holdings.shape[:-1], len(coordinates)))
    whole[..., places] = holdings
    return whole


def _goes_by_label(assets: AxisLabels, coordinates: AxisLabels) -> bool:
    if assets is None or coordinates is None or assets.equals(coordinates):
        return False
    all_known = assets.nlevels == coordinates.nlevels and assets.isin(coordinates).all()
    return all_known or not (is_default(assets) or is_default(coordinates))


def read_portfolios(portfolio: object, coordinates: AxisLabels, dim: int) -> Portfolios:
    if isinstance(portfolio, Mapping) and not any(map(np.ndim, portfolio.values())):
        import pandas as pd

        portfolio = pd.Series(portfolio)
        if coordinates is None:  # whose labels are then their positions
            coordinates = pd.RangeIndex(dim)
        table = read("portfolio", portfolio)
        holdings = _by_label(table.values, table.index, coordinates)
    else:
        table = read_labelled_rows("portfolio", portfolio, absent=0.0)
        assets = table.labels_on(int(table.values.ndim > 1))
        holdings = table.values.astype(float)
        if _goes_by_label(assets, coordinates):
            holdings = _by_label(holdings, assets, coordinates)
    if holdings.ndim not in (1, 2) or holdings.shape[-1] != dim:
        raise ValueError(
            f"portfolio has shape {holdings.shape}; give a holding for each of the {dim} "
            "coordinates, or a row of them for each portfolio."
        )
    if not np.all(np.isfinite(holdings)):
        raise ValueError("portfolio must be finite; use 0 for a coordinate that is not held.")
    return Portfolios(holdings, names=table.shown_index() if holdings.ndim > 1 else None)
