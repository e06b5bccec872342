"""The rule for results/report.html: one offline file."""

import base64
import csv
import json
import platform
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from gpopinf._version import __version__
from gpopinf.reading.parsing.yaml_files import read_yaml
from gpopinf.report.overview import overview
from gpopinf.report.summaries import summarise
from gpopinf.storage import store
from gpopinf.storage.atomic import write_text
from gpopinf.workflow.location import workflow_root
from gpopinf.workflow.tasks.request import Request

_LEAD = "method-comparison"  # opens a report of the paper's experiments
_PACKAGES = (
    "snakemake",
    "numpy",
    "scipy",
    "numba",
    "xarray",
    "netCDF4",
    "scikit-learn",
    "matplotlib",
)


def write(request: Request) -> None:
    """Figures, tables and forecasts → the page."""
    folder, settings = workflow_root() / "workflow" / "report", request.settings
    captions = read_yaml(folder / "captions.yaml")
    figures = {
        label: {
            "label": label,
            "caption": _caption(captions["figures"], label),
            "png": base64.b64encode(Path(f"results/figures/{label}.png").read_bytes()).decode(),
        }
        for label in settings["figures"]
    }
    tables = [
        {"label": label, "caption": _caption(captions["tables"], label), "rows": _rows(f"results/tables/{label}.csv")}
        for label in settings["tables"]
    ]
    experiments = [_experiment(name, model, forecast, figures) for name, model, forecast in settings["experiments"]]
    for each in (each for each in experiments if each["name"] in settings["explored"]):
        each["answers"] = overview(summarise(store.load(settings["explored"][each["name"]])))
    lead = None
    if figures and not any(each["forecast"] for each in experiments):
        lead = figures.pop(_LEAD if _LEAD in figures else next(iter(figures)))
    versions = {
        "python": platform.python_version(),
        "gpopinf": __version__,
        **{name: version(name) for name in _PACKAGES},
    }
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(folder), autoescape=True, trim_blocks=True)
    page = environment.get_template("report.html").render(
        lead=lead, figures=figures.values(), tables=tables, experiments=experiments, versions=versions
    )
    write_text(request.outputs[0], page)


def _caption(captions: dict[str, str], label: str) -> str:
    """An experiment's own exhibit is named NAME-KIND."""
    return captions.get(label) or captions[label.rpartition("-")[2]]


def _experiment(name: str, model: str, forecast: str, figures: dict[str, Any]) -> dict[str, Any]:
    """What the page says of one experiment. Its own figures are taken out of `figures`."""
    with store.load(forecast, lazy=True) as dataset:
        details = {key: store.get_json(dataset, key, {}) for key in ("settings", "run_times", "warnings")}
    details["settings"] = {key: json.dumps(value, ensure_ascii=False) for key, value in details["settings"].items()}
    with store.load(model, lazy=True) as dataset:
        found = overview(summarise(dataset))
    found = replace(found, warnings=list(dict.fromkeys([*found.warnings, *details["warnings"]])))
    own = {kind: figures.pop(f"{name}-{kind}", None) for kind in ("forecast", "diagnostics", "explored", "progress")}
    return {"name": name, "found": found, **own, **details}


def _rows(path: str) -> list[list[str]]:
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))
