"""The parts of the reference that come from the source: the API, the warnings, and a model's variables."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

import gpopinf
from gpopinf import messages as common
from gpopinf.basis import messages as basis
from gpopinf.legacy.format1 import FORMAT_1
from gpopinf.ode import messages as ode
from gpopinf.paper import messages as paper
from gpopinf.series import messages as series
from gpopinf.storage.variables import VARIABLES, Stored
from gpopinf.studies import messages as studies

DOCS = Path(__file__).resolve().parents[1]
_MESSAGES = studies.MESSAGES | ode.MESSAGES
_FIRST = ("fit", "estimate", "predict", "update", "surrogate", "explore", "suggest", "summary", "plot", "save", "load")
_FIRST += ("to_opinf", "ReducedModel")
_ADVICE = re.compile(
    r"(?<=[.;] )(?=(?:try|raise|add|lower|give|check|fix|forecast|train|trust|"
    r"use|rule|fit|fill|to keep|measure|if|do not) )",
    re.IGNORECASE,
)


def _signature(name: str, target: Any) -> str:
    signature = inspect.signature(target)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    text = name + str(signature.replace(parameters=plain, return_annotation=signature.empty))
    if not inspect.isclass(target):
        text += " -> " + re.sub(r"\b(\w+\.)+", "", inspect.formatannotation(signature.return_annotation))
    return "```python\n" + _wrapped(text) + "\n```"


def _wrapped(text: str, width: int = 88) -> str:
    lines = [""]
    for piece in re.split(r"(?<=,) (?=\*|\w+[=,)])", text):
        if lines[-1] and len(lines[-1]) + len(piece) >= width:
            lines.append("   ")
        lines[-1] += " " * bool(lines[-1]) + piece
    return "\n".join(lines)


def api() -> str:
    """Each public name, with its signature and its docstring."""
    names = [name for name in gpopinf.__all__ if name != "__version__"]
    parts = []
    for name in sorted(
        names, key=lambda name: (_FIRST.index(name) if name in _FIRST else 99, "Model" not in name[-5:])
    ):
        target = getattr(gpopinf, name)
        if inspect.isclass(target) and issubclass(target, Exception):
            parts += [f"## `{name}`", f"A `{target.__base__.__name__}`. {inspect.getdoc(target)}"]
            continue
        parts += [f"## `{name}`", _signature(name, target), inspect.getdoc(target)]
        for method in ("fit", "predict") if inspect.isclass(target) else ():
            parts += [_signature(f"{name}.{method}", getattr(target, method)), inspect.getdoc(getattr(target, method))]
    return "\n\n".join(parts)


def _blanked(sentence: str) -> str:
    return re.sub(r"\{[^}]*\}", "…", re.sub(r"\{\w+:#([^}]*)\}", r"… \1s", sentence))


def advice() -> dict[str, tuple[str, str]]:
    """By code: what each warning or failure says, and its remedy, from its own words or from remedies.yaml."""
    given, found = yaml.safe_load((DOCS / "tools" / "remedies.yaml").read_text(encoding="utf-8")), {}
    for code, sentence in (_MESSAGES.warnings | _MESSAGES.failures).items():
        said, *remedy = _ADVICE.split(_blanked(sentence.removesuffix("{remedy}")), maxsplit=1)
        found[code] = said.strip().rstrip(";."), " ".join([*(_capital(each) for each in remedy), given.get(code, "")])
    return found


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _cell(text: str) -> str:
    """With flags as code, where they are not yet."""
    parts = text.strip().replace("|", "\\|").split("`")
    return "`".join(
        part if k % 2 else re.sub(r"--[a-z-]+( refined| keep)?", r"`\g<0>`", part) for k, part in enumerate(parts)
    )


def _warnings(codes: Any) -> str:
    rows = [f"| {_cell(said)} | {_cell(remedy)} |" for code, (said, remedy) in advice().items() if code in codes]
    return "\n".join(["| It says | What to do |", "|---|---|", *rows])


def variables(table: dict[str, Stored]) -> str:
    """Rows of the table that drives the writing of models."""
    rows = [f"| `{name}` | {', '.join(row.dims)} | {_capital(row.meaning)} |" for name, row in table.items()]
    return "\n".join(["| Variable | Dimensions | Holds |", "|---|---|---|", *rows])


PARTS: dict[str, Callable[[], str]] = {
    "api": api,
    "variables": lambda: variables(VARIABLES),
    "format1": lambda: variables(FORMAT_1),
    "reduced": lambda: _warnings((basis.ADDED | series.ADDED).warnings),
    "paper": lambda: _warnings(paper.ADDED.warnings),
    "studies": lambda: _warnings(studies.ADDED.warnings),
    "ode": lambda: _warnings(ode.ADDED.warnings),
    "others": lambda: _warnings(common.MESSAGES.warnings),
    "failures": lambda: _warnings(_MESSAGES.failures),
}


def generated() -> dict[Path, str]:
    """Each page, with the text that it should have."""

    def filled(marker: re.Match[str]) -> str:
        return f"<!-- {marker[1]} -->\n\n{PARTS[marker[1]]()}\n\n<!-- end -->"

    pages = [DOCS / name for name in ("api.md", "outputs.md", "warnings.md")]
    pattern = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)
    return {page: pattern.sub(filled, page.read_text(encoding="utf-8")) for page in pages}
