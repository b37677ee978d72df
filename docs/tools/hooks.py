"""MkDocs hooks that let one set of Markdown files serve both a git host and the site.

The README becomes the start page, and any other file outside `docs/` that a page links to gets a
page of its own. Formulas become MathML as the site is built, so a browser needs no script for them.
"""

import html
import logging
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pymdownx.slugs import slugify

ROOT = Path(__file__).parents[2]
# Pages outside docs/, by their path in the repository and in the site.
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}

log = logging.getLogger("mkdocs.hooks")

_RELATIVE_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=[)#])")
_MATH_FENCE = re.compile(r"^```math\n(.*?)^```", re.M | re.S)
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_config(config: MkDocsConfig) -> None:
    """Give headings the anchors that git hosts give them, which keep accented letters."""
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages of the repository's root, and the files outside `docs/` that are linked to."""
    pages = [f"docs/{file.src_uri}" for file in files.documentation_pages()]
    pages += [path for path in ROOT_PAGES if (ROOT / path).is_file()]
    linked = {
        _resolve(page, link) for page in pages for link in _RELATIVE_LINK.findall(_read(page))
    }
    for path in sorted({*pages, *linked}):
        if not path.startswith("docs/") and (ROOT / path).is_file():
            content = _read(path) if path in ROOT_PAGES else _listing(path)
            files.append(File.generated(config, _in_site(path), content=content))


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point each link at its page in the site, and mark the displayed formulas."""
    uri = page.file.src_uri
    if uri.startswith("source/"):
        return markdown
    origin = next((path for path, name in ROOT_PAGES.items() if name == uri), f"docs/{uri}")

    def relink(link: re.Match[str]) -> str:
        return posixpath.relpath(_in_site(_resolve(origin, link[0])), posixpath.dirname(uri) or ".")

    return _MATH_FENCE.sub(r"$$\n\1$$", _RELATIVE_LINK.sub(relink, markdown))


def on_page_content(content: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Turn LaTeX into MathML."""

    def typeset(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        mathml = convert(html.unescape(formula[2]), display=display)
        if "\\" in mathml:
            log.warning("%s: a LaTeX command is unknown in %s", page.file.src_uri, formula[2])
        return mathml

    return _FORMULA.sub(typeset, content)


def _read(path: str) -> str:
    return (ROOT / path).read_text("utf-8")


def _resolve(page: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def _in_site(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    # MkDocs leaves out names that start with a dot.
    return ROOT_PAGES.get(path, f"source/{path}.md".replace("/.", "/"))


def _listing(path: str) -> str:
    language = Path(path).suffix.removeprefix(".") or "text"
    return f"# `{path}`\n\n````{language}\n{_read(path)}````\n"
