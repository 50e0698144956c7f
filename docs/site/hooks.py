"""MkDocs hooks that let the same Markdown read well in the repository and on the site."""

import html
import os
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
SOURCES = [
    *ROOT.glob("examples/*.py"),
    *ROOT.glob("configs/*.yaml"),
    ROOT / "CITATION.cff",
    ROOT / "LICENSE",
]
# Files outside docs/ that the pages link to, and where the site shows each.
PAGE_OF = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    **{path: f"source/{path.name}.md" for path in SOURCES},
}


def on_files(files: Files, config: Any) -> Files:
    """Add the README as the start page, and a page for each recipe's source."""
    for path, page in PAGE_OF.items():
        text = path.read_text("utf-8")
        if path.suffix != ".md":
            text = f"# `{path.relative_to(ROOT).as_posix()}`\n\n````{path.suffix[1:]}\n{text}````\n"
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point links that hold in the repository at the site's pages."""
    shown = DOCS / page.file.src_uri
    written = next((path for path, name in PAGE_OF.items() if DOCS / name == shown), shown)
    if written.suffix != ".md":
        return markdown

    def moved(link: re.Match[str]) -> str:
        target = (written.parent / link[1]).resolve()
        target = DOCS / PAGE_OF[target] if target in PAGE_OF else target
        return "](" + Path(os.path.relpath(target, shown.parent)).as_posix()

    return re.sub(r"\]\((?!https?:)([\w./-]+)(?=[)#])", moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Typeset formulas as MathML, which browsers show without a script or a download."""

    def typeset(formula: re.Match[str]) -> str:
        display = "inline" if formula[1] == "span" else "block"
        return convert(html.unescape(formula[2]), display=display)

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, typeset, content, flags=re.DOTALL)
