"""What the site adds to the Markdown: the README as its front page, linked source files, and typeset equations."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}  # at the top level
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")
_MATH = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def _sources() -> list[str]:
    return [*_PAGES, *(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md"))]


def _target(source: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _place(path: str) -> str:
    """Where a file of the checkout is in the site. One outside docs/ is shown as text."""
    return _PAGES.get(path) or (path[5:] if path.startswith("docs/") else f"source/{path.lstrip('.')}.txt")


def on_files(files: Files, config: Any) -> Files:
    """Add the files outside docs/ that pages link to. One that is missing stays a broken link."""
    linked = {
        _target(source, link) for source in _sources() for link in _LINK.findall((ROOT / source).read_text("utf-8"))
    }
    for path in sorted({*_PAGES, *linked}):
        if not path.startswith(("docs/", "..")) and (ROOT / path).is_file():
            files.append(File.generated(config, _place(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the checkout."""
    here = page.file.src_uri
    source = next((name for name, place in _PAGES.items() if place == here), f"docs/{here}")
    return _LINK.sub(
        lambda link: posixpath.relpath(_place(_target(source, link[0])), posixpath.dirname(here) or "."), markdown
    )


def on_page_content(content: str, page: Any, **_: Any) -> str:
    """Equations become MathML, which browsers typeset with no script and no network."""

    def typeset(math: re.Match[str]) -> str:
        result = convert(html.unescape(math[2]), display="block" if math[1] == "div" else "inline")
        result = result.replace("<mi>log</mi>", "<mo>log</mo>")  # which is spaced, as a function should be
        result = re.sub(
            r"<msup>(<mi>\w</mi>)<mi>&#x02032;</mi></msup>", r"\1<mi>&#x02032;</mi>", result
        )  # it is raised already
        if unknown := re.search(r"\\[A-Za-z]+", result):
            raise PluginError(f"{page.file.src_uri}: {unknown[0]} cannot be typeset.")
        return f'<div class="equation">{result}</div>' if math[1] == "div" else result

    # GitHub needs a bar in a table's code escaped, and Python-Markdown leaves the backslash in.
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), _MATH.sub(typeset, content))
