"""The rule for results/report.html: one offline file."""

import base64
import csv
import json
import platform
from importlib.metadata import version
from pathlib import Path

import jinja2

from gpopinf.io import store
from gpopinf.io.atomic import write_text
from gpopinf.io.yaml_files import read_yaml
from gpopinf.study.location import workflow_root
from gpopinf.study.tasks.request import Request

_PACKAGES = (
    "gpopinf",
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
    figures = [
        {
            "label": label,
            "caption": captions["figures"].get(label) or captions["figures"][label.rpartition("-")[2]],
            "png": base64.b64encode(Path(f"results/figures/{label}.png").read_bytes()).decode(),
        }
        for label in settings["figures"]
    ]
    tables = [
        {"label": label, "caption": captions["tables"][label], "rows": _rows(f"results/tables/{label}.csv")}
        for label in settings["tables"]
    ]
    experiments = []
    for name, path in settings["forecasts"]:
        with store.load(path, lazy=True) as forecast:
            details = {key: store.get_json(forecast, key, {}) for key in ("settings", "run_times", "warnings")}
        details["settings"] = {key: json.dumps(value, ensure_ascii=False) for key, value in details["settings"].items()}
        experiments.append({"name": name, **details})
    versions = {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(folder), autoescape=True, trim_blocks=True)
    page = environment.get_template("report.html").render(
        figures=figures, tables=tables, experiments=experiments, versions=versions
    )
    write_text(request.outputs[0], page)


def _rows(path: str) -> list[list[str]]:
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))
