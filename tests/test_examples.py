"""The examples and benchmarks run, and the package installs."""

import os
import re
import shutil
import subprocess
import sys
import venv

import pytest

from tests.conftest import ROOT, SHARED, shared_path

pytestmark = pytest.mark.slow


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def example(name, *arguments, cwd):
    return run(sys.executable, ROOT / "examples" / f"{name}.py", *arguments, cwd=cwd)


def numbers_after(label, text):
    line = re.search(rf"{label}(.*)", text).group(1)
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line)]


@pytest.mark.optimised
def test_fit_returns(tmp_path):
    text = example("fit_returns", cwd=tmp_path)
    assert "6440 fits" in text and numbers_after("DAX", text)[0] == 1610
    assert (tmp_path / "tail_weight.png").stat().st_size > 10_000


@pytest.mark.optimised
def test_bayesian_regression(tmp_path):
    text = example("bayesian_regression", cwd=tmp_path)
    assert 6 < numbers_after(r"slopes\[0\]", text)[0] < 9  # least squares gives 6.4


def test_garch(tmp_path):
    text = example("garch", cwd=tmp_path)
    assert 0.8 < numbers_after("beta", text)[0] < 0.95
    assert numbers_after("shortfall:", text)[0] < numbers_after("risk:", text)[0] < -2


@pytest.mark.optimised
def test_value_at_risk(tmp_path):
    text = example("value_at_risk", "DAX", cwd=tmp_path)
    days, due, breaches, pvalue = numbers_after(r"normal +DAX", text)
    assert (days, due) == (1359, 13.59) and breaches > 22 and pvalue < 0.02
    assert numbers_after(r"\ntwint ", text)[1] < numbers_after(r"\nnormal ", text)[1]
    assert (tmp_path / "value_at_risk.png").stat().st_size > 10_000


def test_dose_response(tmp_path):
    text = example("dose_response", cwd=tmp_path)
    # Run 1 is at the normal limit. SciPy's least squares gives it 4.515, and by its log an
    # interval from 3.61 to 5.64.
    ec50, low, high, outliers = numbers_after(r"\n1 ", text)
    assert (ec50, outliers) == (4.51, 0)
    assert 3 < low < 3.61 and 5.64 < high < 6.5  # wider, since the noise grows with the curve
    assert (tmp_path / "dose_response.png").stat().st_size > 10_000


def test_gradients(tmp_path):
    text = example("gradients", cwd=tmp_path)
    assert max(map(abs, numbers_after("estimate:", text))) < 1e-3
    assert abs(numbers_after("farthest", text)[1]) < numbers_after("central", text)[1] / 20


def test_importance_sampling(tmp_path):
    text = example("importance_sampling", cwd=tmp_path)
    # Quadrature over the distance from the centre gives these shares.
    assert numbers_after(r"\n20 ", text) == pytest.approx([58.5, 16.4, 72.4], abs=1.5)


def test_paper(tmp_path):
    data = [shared_path("data")] if SHARED.exists() or "TWINT_SHARED" in os.environ else []
    text = example("paper", *data, cwd=tmp_path)
    assert 0.6 < numbers_after("100 twint", text)[0] < 0.75
    assert len(list((tmp_path / "paper_figures").iterdir())) == (7 if data else 3)
    assert not data or numbers_after("glass, azzalini ", text) == [-12.622, -12.622]


@pytest.mark.optimised
def test_a_benchmark_prints_its_rows(tmp_path):
    text = run(sys.executable, ROOT / "benchmarks" / "run.py", "parts", cwd=tmp_path)
    assert len(re.findall(r"x (faster|its time)", text)) == 4


@pytest.mark.optimised
def test_installs_from_a_wheel_and_from_git(tmp_path):
    source, python = tmp_path / "source", tmp_path / "env" / "bin" / "python"
    shutil.copytree(
        ROOT / "twint_jax", source / "twint_jax", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Snapshot"]):
        run(*git, *arguments, cwd=source)
    venv.create(tmp_path / "env", with_pip=True)
    run(python, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
    code = """
import pathlib, twint_jax, twint_jax.distributions
assert (pathlib.Path(twint_jax.__file__).parent / "py.typed").exists()
print(twint_jax.__file__, twint_jax.fit([0, 1, 2, 3, 4, 5, 6, 7, 8, 90], estimator="ml").status)
"""
    for target in (next(tmp_path.glob("*.whl")), f"git+{source.as_uri()}"):
        run(python, "-m", "pip", "install", "--no-compile", target, cwd=tmp_path)
        assert re.search("env.*site-packages.* converged", run(python, "-c", code, cwd=tmp_path))
        run(python, "-m", "pip", "uninstall", "-y", "twint-jax", cwd=tmp_path)
