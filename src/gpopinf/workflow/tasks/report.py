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

_OPENING_FIGURE = "method-comparison"  # of a report of the paper's experiments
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
    """Write the page, from the figures, the tables, and each experiment's model and forecast."""
    settings = request.settings
    template_folder = workflow_root() / "workflow" / "report"
    captions = read_yaml(template_folder / "captions.yaml")
    figures = {label: _figure(label, captions["figures"]) for label in settings["figures"]}
    tables = [_table(label, captions["tables"]) for label in settings["tables"]]

    experiments = []
    for name, model_path, forecast_path in settings["experiments"]:
        experiment = _experiment(name, model_path, forecast_path)
        # An experiment's standard figures move from the general list into its section.
        for kind in ("forecast", "diagnostics", "explored", "progress"):
            experiment[kind] = figures.pop(f"{name}-{kind}", None)
        if name in settings["explored"]:
            exploration = store.load(settings["explored"][name])
            experiment["answers"] = overview(summarise(exploration))
        experiments.append(experiment)

    # If no experiment's section has a forecast to show, the page opens with one of the other figures.
    opening_figure = None
    if figures and not any(experiment["forecast"] for experiment in experiments):
        opening_label = _OPENING_FIGURE if _OPENING_FIGURE in figures else next(iter(figures))
        opening_figure = figures.pop(opening_label)

    versions = {"python": platform.python_version(), "gpopinf": __version__}
    for package in _PACKAGES:
        versions[package] = version(package)

    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(template_folder), autoescape=True, trim_blocks=True)
    page = environment.get_template("report.html").render(
        lead=opening_figure, figures=figures.values(), tables=tables, experiments=experiments, versions=versions
    )
    write_text(request.outputs[0], page)


def _figure(label: str, captions: dict[str, str]) -> dict[str, str]:
    """The template's entry for a figure, whose PNG is embedded in the page."""
    caption = _caption(label, captions)
    png = Path(f"results/figures/{label}.png").read_bytes()
    return {"label": label, "caption": caption, "png": base64.b64encode(png).decode()}


def _table(label: str, captions: dict[str, str]) -> dict[str, Any]:
    """The template's entry for a table."""
    caption = _caption(label, captions)
    with Path(f"results/tables/{label}.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    return {"label": label, "caption": caption, "rows": rows}


def _caption(label: str, captions: dict[str, str]) -> str:
    """The caption of an exhibit. An experiment's standard exhibit is labelled NAME-KIND, and has its kind's caption."""
    kind = label.rpartition("-")[2]
    return captions.get(label) or captions[kind]


def _experiment(name: str, model_path: str, forecast_path: str) -> dict[str, Any]:
    """The template's entry for an experiment: the model's overview, the settings, the run times and the warnings."""
    with store.load(forecast_path, lazy=True) as forecast:
        settings = store.get_json(forecast, "settings", {})
        run_times = store.get_json(forecast, "run_times", {})
        forecast_warnings = store.get_json(forecast, "warnings", {})
    with store.load(model_path, lazy=True) as model:
        model_overview = overview(summarise(model))

    all_warnings = list(dict.fromkeys([*model_overview.warnings, *forecast_warnings]))
    return {
        "name": name,
        "found": replace(model_overview, warnings=all_warnings),
        "settings": {key: json.dumps(value, ensure_ascii=False) for key, value in settings.items()},
        "run_times": run_times,
        "warnings": forecast_warnings,
    }
