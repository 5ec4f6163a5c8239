"""Each family's module is a copy of one pattern, in which an argument could easily be dropped."""

import inspect

import numpy as np
import pytest
from scipy.stats import norm

from twint_jax import stats


@pytest.mark.parametrize("family", stats.__all__)
def test_each_function_hands_all_its_arguments_to_the_formula_of_its_name(family, monkeypatch):
    def recording(formula, declaration):
        assert declaration.name == family
        return lambda *positional, **named: (formula.__name__, positional, named)

    module = getattr(stats, family)
    monkeypatch.setattr(module, "_compiled", recording)
    for name in module.__all__:
        function = inspect.unwrap(getattr(module, name))  # without the checks of its input
        arguments = list(inspect.signature(function).parameters)
        formula, positional, named = function(**dict(zip(arguments, arguments)))
        assert formula == name.removeprefix("marginal_")
        assert list(positional) == [argument for argument in arguments if argument not in named]
        assert list(named) == list(named.values())


@pytest.mark.slow
def test_every_formula_is_moved_by_loc_and_stretched_by_scale():
    """The families share this code, so the twin-t's normal limit stands for them all."""
    peer = norm(-3.0, 2.5)
    of_a_number = ["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"]
    leading = dict.fromkeys(of_a_number, (0.2,)) | {"moment": (3,)}
    for name in (*leading, "mean", "median", "var", "std", "entropy"):
        first = leading.get(name, ())
        ours = getattr(stats.twint, name)(*first, np.inf, -3.0, 2.5)
        assert ours == pytest.approx(getattr(peer, name)(*first), rel=1e-12), name
    assert stats.twint.mode(np.inf, -3.0, 2.5) == -3
