"""A quick part of benchmarks/pooling.py. With `family="normal"` a pooled fit is limma's."""

import functools

import numpy as np
import pooling
import pytest
from trials import NOISES

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("rows", [6, 12])
def test_it_finds_as_much_as_limma_and_more_with_outliers(rows, kind):
    limma, ours = pooling.simulated(rows, kind)
    assert 1.5 < ours.false_rate <= 6.5
    assert ours.power >= (limma.power - 2 if kind == "normal" else max(1.5 * limma.power, 35))


@pytest.mark.parametrize("kind", NOISES)
def test_a_small_noisy_group_is_no_discovery(kind):
    assert 3 < pooling.unequal_spread(kind, series=4000) <= 8


def test_real_genes_in_random_groups_have_uniform_pvalues():
    pvalues = pooling.real_nulls(12, splits=6)
    for level, least, most in ((0.5, 0.45, 0.55), (0.05, 0.035, 0.07), (0.001, 0.0003, 0.0025)):
        assert least < np.mean(pvalues < level) < most


def test_it_finds_more_effects_in_real_genes():
    tests = functools.partial(pooling.pooled, family="normal"), pooling.pooled
    limma, ours = pooling.real_effects(12, size=2, splits=3, tests=tests)
    assert ours.power > limma.power + 1 and ours.false_rate <= 6.5
