"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import re

import jax
import pytest

import twint_jax
from tests.conftest import ROOT

PAGES = {
    page.name: page for page in [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
}


def blocks(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text(), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_code_blocks_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    with jax.enable_x64(False):  # as a reader has it
        for block in blocks(name):
            exec(compile(block, name, "exec"), namespace)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text())
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_reference_covers_every_public_name():
    modules = [twint_jax, twint_jax.distributions, twint_jax.plot, twint_jax.mle, twint_jax.special]
    modules += [twint_jax.stats, twint_jax.stats.twint, twint_jax.stats.multivariate]
    classes = [twint_jax.RegressionResult, twint_jax.Comparison]
    names = {name for module in modules for name in module.__all__}
    names |= {name for cls in classes for name in dir(cls) if not name.startswith("_")}
    code = " ".join(re.findall("`([^`]+)`", PAGES["api.md"].read_text()))
    assert names - set(re.findall(r"\w+", code)) == set()
