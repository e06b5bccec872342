"""Hashes of the source that a job depends on. Snakemake does not see an edit to an imported module."""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^\s*from gpopinf((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)
_CATALOGUED = re.compile(r'"gpopinf\.([\w.]+):\w+"')
_NAME = re.compile(r"(\w+)(?: as \w+)?")  # an alias is no module, though one may have its name


@cache
def fingerprint(*modules: str) -> str:
    """A hash of these modules, such as `paper.gp_fit`, and of all that they import from the package.

    `module:function` stands for one function, with the top of its file and its own imports.
    """
    functions = [_function(*module.split(":")) for module in modules if ":" in module]
    pending = [_path(module) for module in modules if ":" not in module]
    pending += [path for text in functions for path in _imports(text)]
    found: set[Path] = set()
    while pending:
        if (path := pending.pop()) not in found:
            found.add(path)
            pending += _imports(_source(path))
    found.discard(_path("_version"))  # a release that changes nothing else reruns nothing
    return hashlib.sha256("".join([*functions, *map(_source, sorted(found))]).encode()).hexdigest()[:16]


def _path(module: str) -> Path:
    return _PACKAGE.joinpath(*module.strip(".").split(".")).with_suffix(".py")


@cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _function(module: str, name: str) -> str:
    """The file without its other public functions."""
    top, *functions = re.split(r"^(?=def )", _source(_path(module)), flags=re.MULTILINE)
    return top + "".join(each for each in functions if each.startswith((f"def {name}(", "def _")))


@cache
def _imports(text: str) -> list[Path]:
    modules = []
    for parent, names in _IMPORT.findall(text):
        modules += [parent] * bool(parent) + [f"{parent}.{name}" for name in _NAME.findall(names)]
    if ".catalogue.resolve" in modules:
        modules += _CATALOGUED.findall(_source(_path("catalogue")))
    return [file for file in map(_path, modules) if file.is_file()]
