"""`python docs/generate.py` renews the config's schema, and the parts of the reference that come from the source."""

import json
import re
import runpy
from pathlib import Path

from gpopinf.options.commands import Learning
from gpopinf.options.forecasting import Drawing, Scenario
from gpopinf.options.ode import OdeEstimation
from gpopinf.options.option import Option, options_of
from gpopinf.options.parametric import Exploring, Fidelities, Quantified, Suggesting, Supplied, Updated
from gpopinf.options.reading import Driven, Reading
from gpopinf.options.reduced import Reduced
from gpopinf.options.simulation import Observing, Simulating, Sources
from gpopinf.study.config import ConfigFile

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
    "simulation": options_of(Sources, Simulating, Observing),
}
HEADINGS = {"ode": ["## `estimate` only", ""]}  # shown only above a table that has rows


def row(name: str, option: Option) -> str:
    flag = "" if option.placeholder is None else f"`{option.flag} {option.placeholder}".strip() + "`"
    default = option.unset or (option.default_text and f"`{option.default_text}`")
    flag, default = flag or "none", default or "none"
    meaning = re.sub(r"^[a-z](?!')", lambda letter: letter[0].upper(), f"{option.help}. {option.more}")
    return "| " + " | ".join(cell.strip().replace("|", "\\|") for cell in (f"`{name}`", flag, default, meaning)) + " |"


def table(marker: re.Match[str]) -> str:
    rows = [row(name, option) for name, option in TABLES[marker[1]].items()]
    head = [*HEADINGS.get(marker[1], []), "| Setting | Flag | Default | Meaning |", "|---|---|---|---|"]
    return "\n".join([f"<!-- {marker[1]} -->", *(["", *head, *rows, ""] if rows else []), "<!-- end -->"])


def generated() -> dict[Path, str]:
    """Each file, with the text that it should have."""
    page = ROOT / "docs" / "settings.md"
    return runpy.run_path(str(ROOT / "docs/tools/reference.py"))["generated"]() | {
        page: re.sub(r"<!-- (\w+) -->.*?<!-- end -->", table, page.read_text(encoding="utf-8"), flags=re.DOTALL),
        ROOT / "workflow/schemas/config.schema.json": json.dumps(ConfigFile.model_json_schema(), indent=1) + "\n",
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8", newline="\n")
