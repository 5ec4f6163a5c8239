"""MkDocs hooks. Pages are written to be read in the repository, and these fit them to a site."""

import html
import importlib
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import twint_jax

ROOT = Path(__file__).parents[1]
OUTSIDE_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
SPLIT_MODULES = ("twint_jax.distributions", "twint_jax.stats")  # each member has its own page
API_ROW = re.compile(r"^\| `(twint_jax[\w.]*)` \|", re.M)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def api_pages():
    """The Markdown of each page of the reference, by the name of its module or class."""
    names = API_ROW.findall((ROOT / "docs" / "api.md").read_text())
    options = dict.fromkeys(names, "")
    for name in names:
        if name.rpartition(".")[2][0].isupper():
            options[name] = "merge_init_into_class: false"  # only the functions make results
    rest = [name for name in twint_jax.__all__ if f"twint_jax.{name}" not in names]
    rest.sort(key=str.islower, reverse=True)
    options["twint_jax"] = (
        f"members: {rest}, group_by_category: false, merge_init_into_class: false"
    )

    options |= dict.fromkeys(SPLIT_MODULES, "members: false")
    pages = {}
    for name, chosen in options.items():
        pages[name] = f"::: {name}\n    options: {{{chosen}}}\n"
        if name in SPLIT_MODULES:
            members = [f"{name}.{member}" for member in importlib.import_module(name).__all__]
            pages[name] += "".join(f"\n- [`{member}`]({member}.md)" for member in members)
            pages |= {member: f"::: {member}\n" for member in members}
    return pages


def on_config(config):
    (section,) = (entry["API reference"] for entry in config.nav if "API reference" in entry)
    section[1:] = [{name.removeprefix("twint_jax."): f"{name}.md"} for name in api_pages()]
    return config


def on_files(files, config):
    for name, markdown in api_pages().items():
        files.append(File.generated(config, f"{name}.md", content=markdown))
    examples = {f"examples/{path.name}": path for path in (ROOT / "examples").glob("*.py")}
    pages = {target: ROOT / source for source, target in OUTSIDE_PAGES.items()}
    for target, source in (pages | examples).items():
        files.append(File.generated(config, target, abs_src_path=str(source)))
    return files


def on_page_markdown(markdown, **unused):
    """In the site every page is in one folder."""
    markdown = API_ROW.sub(r"| [`\1`](\1.md) |", markdown)
    markdown = re.sub(r"\]\((?:docs|\.\.)/", "](", markdown)
    for source, target in OUTSIDE_PAGES.items():
        markdown = markdown.replace(f"]({source}", f"]({target}")
    return markdown


def on_page_content(content, **unused):
    """Formulas become MathML, which a browser draws with no script to fetch."""

    def as_mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(as_mathml, content)
