"""Hashes of the source that a job depends on. Snakemake does not see an edit to an imported module."""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^\s*from gpopinf((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)
_CATALOGUED_MODULE = re.compile(r'"gpopinf\.([\w.]+):\w+"')
_IMPORTED_NAME = re.compile(r"(\w+)(?: as \w+)?")  # an alias is skipped, since a module may have the same name


@cache
def fingerprint(*modules: str) -> str:
    """A hash of these modules, such as `paper.gp_fit`, and of all that they import from the package.

    `module:function` stands for one function, with the top of its file, its private functions, and their imports.
    """
    function_sources = []
    pending = []
    for module in modules:
        if ":" in module:
            source = _function_source(*module.split(":"))
            function_sources.append(source)
            pending += _imported_files(source)
        else:
            pending.append(_path(module))

    # Follow the imports transitively.
    files: set[Path] = set()
    while pending:
        path = pending.pop()
        if path not in files:
            files.add(path)
            pending += _imported_files(_source(path))
    files.discard(_path("_version"))  # a release that changes nothing else reruns nothing

    file_sources = [_source(path) for path in sorted(files)]
    text = "".join(function_sources + file_sources)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _path(module: str) -> Path:
    """The file of a module, whose name is relative to the package."""
    return _PACKAGE.joinpath(*module.strip(".").split(".")).with_suffix(".py")


@cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _function_source(module: str, name: str) -> str:
    """The source of a module without its public functions, apart from the one called `name`."""
    top, *functions = re.split(r"^(?=def )", _source(_path(module)), flags=re.MULTILINE)
    kept = [function for function in functions if function.startswith((f"def {name}(", "def _"))]
    return top + "".join(kept)


@cache
def _imported_files(source: str) -> list[Path]:
    """The package's files that this source imports directly."""
    # Either the parent or an imported name may be a module. Those that are not have no file.
    modules = []
    for parent, names in _IMPORT.findall(source):
        if parent:
            modules.append(parent)
        modules += [f"{parent}.{name}" for name in _IMPORTED_NAME.findall(names)]

    # `resolve` can import any module that the catalogue names.
    if ".catalogue.resolve" in modules:
        modules += _CATALOGUED_MODULE.findall(_source(_path("catalogue")))
    return [file for file in map(_path, modules) if file.is_file()]
