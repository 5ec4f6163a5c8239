"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import html
import inspect
import re
import subprocess
import sys

import jax
import pytest

import twint_jax
import twint_jax.sklearn
from tests.conftest import ROOT

PAGES = {
    page.name: page for page in [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
}


def blocks(name):
    """Each example's code, and the output that is shown under it, if any."""
    example = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(example, PAGES[name].read_text(), re.M | re.S)


def words_and_numbers(text):
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    return re.sub(number, "#", text).split(), [float(found) for found in re.findall(number, text)]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_code_blocks_run_and_print_what_is_shown(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    with jax.enable_x64(False):  # as a reader has it
        for code, shown in blocks(name):
            exec(compile(code, name, "exec"), namespace)
            words, numbers = words_and_numbers(capsys.readouterr().out)
            shown_words, shown_numbers = words_and_numbers(shown)
            assert words == shown_words
            assert numbers == pytest.approx(shown_numbers, rel=2e-4, abs=1.1e-3)  # a last digit


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text())
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


@pytest.mark.slow
def test_the_site_builds_with_formulas_and_every_public_name(tmp_path):
    pytest.importorskip("mkdocs", reason='it needs pip install ".[docs]"')
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=600)
    families = (tmp_path / "families.html").read_text()
    assert "<mfrac>" in families and r"\frac" not in families

    modules = [twint_jax, twint_jax.distributions, twint_jax.plot, twint_jax.mle, twint_jax.special]
    modules.append(twint_jax.sklearn)
    modules += [getattr(twint_jax.stats, name) for name in twint_jax.stats.__all__]
    members = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in modules
        for name in module.__all__
    }
    names = {name for name, member in members.items() if not inspect.ismodule(member)}
    for name, member in members.items():
        if name.endswith(("Result", "Comparison", "Derived")):
            names |= {f"{name}.{part}" for part in dir(member) if not part.startswith("_")}
    pages = [page.read_text() for page in tmp_path.glob("twint_jax*.html")]
    anchors = set(re.findall(r'id="(twint_jax[\w.]*)"', "".join(pages)))
    assert max(map(len, pages)) < 150_000
    signatures = re.findall(r'class="[^"]*doc-signature.*?</pre>', "".join(pages), re.S)
    lines = html.unescape(re.sub(r"<[^>]*>|class=[^>]*>", "", "\n".join(signatures))).splitlines()
    assert len(signatures) > 200 and max(map(len, lines)) <= 100
    assert names - anchors == set()
    assert [anchor for anchor in anchors if "._" in anchor] == []
