"""Hashes of the source that a job depends on. Snakemake does not see an edit to an imported module."""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^\s*from gpopinf((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)
_NAME = re.compile(r"(\w+)(?: as \w+)?")  # an alias is no module, though one may have its name


@cache
def fingerprint(*modules: str) -> str:
    """A hash of these modules, such as `stages.gp`, and of all that they import from the package."""
    found: set[Path] = set()
    pending = [_path(module) for module in modules]
    while pending:
        if (path := pending.pop()) not in found:
            found.add(path)
            pending += _imports(path)
    found.discard(_path("_version"))  # a release that changes nothing else reruns nothing
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(found))).hexdigest()[:16]


def _path(module: str) -> Path:
    return _PACKAGE.joinpath(*module.strip(".").split(".")).with_suffix(".py")


@cache
def _imports(path: Path) -> list[Path]:
    modules = []
    for parent, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        modules += [parent] * bool(parent) + [f"{parent}.{name}" for name in _NAME.findall(names)]
    return [file for file in map(_path, modules) if file.is_file()]
