"""Editors and type checkers see the public names, and the examples in their docstrings run."""

import doctest
import inspect
import re

import jax
import jedi
import pytest
from mypy import api as mypy

import twint_jax
from tests.conftest import ROOT
from twint_jax import distributions, mle, plot, stats

FAMILIES = [getattr(stats, name) for name in stats.__all__]
DOCUMENTED = [
    member
    for module in (twint_jax, mle, distributions, plot)
    for member in (getattr(module, name) for name in module.__all__)
    if callable(member)
]


def completions(code):
    script = jedi.Script(
        code, project=jedi.Project(ROOT), environment=jedi.InterpreterEnvironment()
    )
    return {item.name for item in script.complete() if not item.name.startswith("_")}


@pytest.mark.parametrize("name", stats.__all__)
def test_an_editor_offers_a_familys_functions_and_nothing_else(name):
    module = getattr(stats, name)
    assert completions(f"from twint_jax.stats import {name}\n{name}.") == set(module.__all__)
    assert {member for member in dir(module) if not member.startswith("_")} == set(module.__all__)


def test_an_editor_offers_the_entry_points_and_a_results_members():
    assert completions("import twint_jax\ntwint_jax.") >= {
        *twint_jax.__all__,
        "distributions",
        "plot",
    }
    assert completions("import twint_jax\ntwint_jax.fit([1]).") >= {"params", "quantile", "confint"}


PROGRAM = """\
import numpy as np
import twint_jax
from twint_jax.stats import multivariate, twint

twint.logpdf([1.0, 2.0], df=np.float64(3), scale=np.ones(2)).sum()
multivariate.radial_sf(1.0, 3, dim=2)
result = twint_jax.fit({"a": [1.0, None]}, fixed={"df": 4})
result["a"].confint(method="profile")
twint_jax.regress("y ~ x", data={"x": [1], "y": [2]}).predict({"x": [3]})
twint_jax.distributions.TwinT(3.0).icdf(0.1)
twint.logpdff(1.0)  # attr-defined
twint.logpdf(1.0)  # call-arg
twint.cdf(1.0, 3, sigma=2)  # call-arg
twint.moment(1.5, 3)  # arg-type
twint_jax.fitt([1.0])  # attr-defined
twint_jax.fit()  # call-arg
result.parms  # attr-defined
result.summary() + 1  # operator
text: str = result.loglik  # assignment
twint_jax.mle.estimate([1.0]).loglikelihood  # attr-defined
twint_jax.distributions.TwoPieceTwinT(3.0)  # call-arg
"""


@pytest.mark.slow
def test_mypy_accepts_right_calls_and_rejects_wrong_ones(monkeypatch):
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    options = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
    report, _, _ = mypy.run([*options, f"--cache-dir={ROOT / '.mypy_cache'}", "-c", PROGRAM])
    found = {(int(line), code) for line, code in re.findall(r":(\d+): error: .*\[(.*)\]", report)}
    lines = enumerate(PROGRAM.splitlines(), start=1)
    assert found == {(number, line.split("# ")[1]) for number, line in lines if "# " in line}


@pytest.mark.parametrize("member", DOCUMENTED, ids=lambda member: member.__name__)
def test_a_docstring_gives_the_arguments_the_result_and_an_example(member):
    text = inspect.getdoc(member)
    assert ">>>" in text
    if inspect.isfunction(member) or member.__name__ in distributions.__all__:
        arguments = inspect.signature(member if inspect.isfunction(member) else member.__init__)
        assert set(re.findall(r"^    (\w+): ", text, re.M)) == set(arguments.parameters) - {"self"}
    assert "Returns:" in text or inspect.isclass(member)


@pytest.mark.slow
@pytest.mark.parametrize("member", DOCUMENTED + FAMILIES, ids=lambda member: member.__name__)
def test_the_examples_run(member):
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(member), {}, member.__name__, "", 0
    )
    with jax.enable_x64(False):  # as a reader has it
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
