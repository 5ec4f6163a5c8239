"""MkDocs hooks. Pages are written to be read in the repository, and these fit them to a site."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files, config):
    examples = {f"examples/{path.name}": path for path in (ROOT / "examples").glob("*.py")}
    pages = {target: ROOT / source for source, target in OUTSIDE_PAGES.items()}
    for target, source in (pages | examples).items():
        files.append(File.generated(config, target, abs_src_path=str(source)))
    return files


def on_page_markdown(markdown, **unused):
    """In the site every page is in one folder."""
    markdown = re.sub(r"\]\((?:docs|\.\.)/", "](", markdown)
    for source, target in OUTSIDE_PAGES.items():
        markdown = markdown.replace(f"]({source}", f"]({target}")
    return markdown


def on_page_content(content, **unused):
    """Formulas become MathML, which a browser draws with no script to fetch."""

    def as_mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(as_mathml, content)
