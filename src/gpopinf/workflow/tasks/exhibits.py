"""The rules for figures and tables. What draws them is imported by name, and hashed by the plan."""

from importlib import import_module
from typing import Any

from gpopinf.storage.spreadsheets import write_csv
from gpopinf.workflow.run import Run
from gpopinf.workflow.tasks.request import Request


def _build(request: Request) -> Any:
    function = getattr(import_module(f"gpopinf.{request.settings['module']}"), request.settings["function"])
    return function(*(Run(name, files) for name, files in request.settings["runs"]))


def draw(request: Request) -> None:
    """Save one figure."""
    style = import_module("gpopinf.plots.style")
    with style.styled():
        style.save_figure(_build(request), *request.outputs)


def draw_sweep(request: Request) -> None:
    """Save the heat maps of a sweep's error and coverage."""
    style, sweeps = import_module("gpopinf.plots.style"), import_module("gpopinf.plots.sweeps")
    with style.styled():
        for k, name in enumerate(("error", "coverage")):
            style.save_figure(sweeps.heat_maps(request.load(0), name), *request.outputs[2 * k : 2 * k + 2])


def tabulate(request: Request) -> None:
    """Save one table."""
    rows = _build(request)
    header = list(dict.fromkeys(key for row in rows for key in row))
    write_csv(request.outputs[0], header, ([row.get(key, "") for key in header] for row in rows))
