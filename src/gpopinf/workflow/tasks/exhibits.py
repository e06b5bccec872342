"""The rules for figures and tables. The modules that make them are imported by name, and hashed by the plan."""

from importlib import import_module
from typing import Any

from gpopinf.storage.spreadsheets import write_csv
from gpopinf.workflow.run import Run
from gpopinf.workflow.tasks.request import Request


def _build(request: Request) -> Any:
    """Call the exhibit's function with a `Run` for each of its experiments. Returns a figure, or a table's rows."""
    function = getattr(request.module("module"), request.settings["function"])
    runs = [Run(name, files) for name, files in request.settings["runs"]]
    return function(*runs)


def draw(request: Request) -> None:
    """Save one figure."""
    style = import_module("gpopinf.plots.style")
    with style.styled():
        style.save_figure(_build(request), *request.outputs)


def draw_sweep(request: Request) -> None:
    """Save the heat maps of a sweep's error and coverage."""
    style = import_module("gpopinf.plots.style")
    sweeps = import_module("gpopinf.plots.sweeps")
    paths_by_score = {"error": request.outputs[:2], "coverage": request.outputs[2:4]}  # a PNG and a PDF for each
    with style.styled():
        for name, paths in paths_by_score.items():
            figure = sweeps.heat_maps(request.load(0), name)
            style.save_figure(figure, *paths)


def tabulate(request: Request) -> None:
    """Save one table. A row is blank in the columns that only other rows have."""
    rows = _build(request)
    header = list(dict.fromkeys(key for row in rows for key in row))
    filled_rows = ([row.get(key, "") for key in header] for row in rows)
    write_csv(request.outputs[0], header, filled_rows)
