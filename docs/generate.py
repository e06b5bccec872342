"""`python docs/generate.py` renews the config's schema, and the parts of the reference that come from the source."""

import json
import re
import runpy
import tomllib
from pathlib import Path
from typing import Any

from gpopinf.options.commands import Learning
from gpopinf.options.forecasting import Drawing, Scenario
from gpopinf.options.ode import OdeEstimation
from gpopinf.options.option import Option, options_of
from gpopinf.options.parametric import Exploring, Fidelities, Quantified, Suggesting, Supplied, Updated
from gpopinf.options.reading import Driven, Reading
from gpopinf.options.reduced import Reduced
from gpopinf.options.simulation import Observing, Simulated, Simulating, Sources
from gpopinf.workflow.config import ConfigFile

ROOT = Path(__file__).resolve().parents[1]
TABLES = {
    "reading": options_of(Reading),
    "learning": options_of(Driven, Learning),
    "reduced": options_of(Reduced, Supplied, Fidelities),
    "ode": options_of(OdeEstimation),
    "forecasting": options_of(Scenario, Drawing, Quantified),
    "exploring": options_of(Exploring),
    "suggesting": options_of(Suggesting),
    "updating": options_of(Updated),
    "simulation": options_of(Sources, Simulated, Simulating, Observing),
}
LIMITS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
ALSO = {"array": ["string", "null"], "object": ["string", "array", "null"], "string": ["number"]}
HEADINGS = {"ode": ["## `estimate` only", ""]}  # shown only above a table that has rows


def row(name: str, option: Option) -> str:
    flag = "" if option.placeholder is None else f"`{option.flag} {option.placeholder}".strip() + "`"
    default = option.unset or (option.default_text and f"`{option.default_text}`")
    flag, default = flag or "no flag", default or ("off" if option.default is False else "not set")
    meaning = re.sub(r"^[a-z](?!')", lambda letter: letter[0].upper(), f"{option.help}. {option.more}")
    return "| " + " | ".join(cell.strip().replace("|", "\\|") for cell in (f"`{name}`", flag, default, meaning)) + " |"


def table(marker: re.Match[str]) -> str:
    rows = [row(name, option) for name, option in TABLES[marker[1]].items()]
    head = [*HEADINGS.get(marker[1], []), "| Setting | Flag | Default | Meaning |", "|---|---|---|---|"]
    return "\n".join([f"<!-- {marker[1]} -->", *(["", *head, *rows, ""] if rows else []), "<!-- end -->"])


def as_written(node: dict[str, Any]) -> dict[str, Any]:
    """A setting also takes the command line's text; a list takes one item, and a mapping takes a list of pairs."""
    if "anyOf" in node:
        return node | {"anyOf": [as_written(each) for each in node["anyOf"]]}
    node = {LIMITS.get(key, key): value for key, value in node.items()}
    for key in (key for key in ("items", "additionalProperties") if isinstance(node.get(key), dict)):
        node[key] = as_written(node[key])
    if "prefixItems" in node:
        node["prefixItems"] = [as_written(each) for each in node["prefixItems"]]
    if node.get("type") in ("number", "integer"):  # YAML 1.1 takes 1e-3 for text
        return node | {"type": [node["type"], "string"], "pattern": r"^\s*[-+]?[\d._]+([eE][-+]?\d+)?\s*$"}
    return node | (
        {"type": [node["type"], *ALSO[node["type"]]]} if node.get("type") in ALSO and "enum" not in node else {}
    )


def schema() -> dict[str, Any]:
    whole = ConfigFile.model_json_schema()
    for section in whole["$defs"].values():
        section["properties"] = {name: as_written(each) for name, each in section["properties"].items()}
    return whole


def environment() -> str:
    """For `--sdm conda`: the package's own dependencies, at the lock's versions."""
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    names = tuple(re.split(r"[^\w-]", each)[0] + "==" for each in needed)
    pins = [
        line for line in (ROOT / "requirements.lock").read_text(encoding="utf-8").splitlines() if line.startswith(names)
    ]
    head = [
        "# Written by docs/generate.py. gpopinf itself is lent by the workflow.",
        "channels:",
        "  - conda-forge",
    ]
    return "\n".join(
        [*head, "dependencies:", "  - python=3.11", "  - pip", "  - pip:", *(f"      - {pin}" for pin in pins), ""]
    )


def generated() -> dict[Path, str]:
    """Each file, with the text that it should have."""
    page = ROOT / "docs" / "settings.md"
    return runpy.run_path(str(ROOT / "docs/tools/reference.py"))["generated"]() | {
        page: re.sub(r"<!-- (\w+) -->.*?<!-- end -->", table, page.read_text(encoding="utf-8"), flags=re.DOTALL),
        ROOT / "workflow/schemas/config.schema.json": json.dumps(schema(), indent=1) + "\n",
        ROOT / "workflow/envs/gpopinf.yaml": environment(),
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8", newline="\n")
