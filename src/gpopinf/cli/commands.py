"""The commands. Each takes its options by name, and returns what to print."""

import json as json_module
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpopinf.cli.text import describe, printable
from gpopinf.options.commands import arguments_of
from gpopinf.options.option import named_files
from gpopinf.runtime.errors import ModelWarning
from gpopinf.runtime.progress import report
from gpopinf.storage.atomic import check_output

if TYPE_CHECKING:
    import xarray as xr


def fit(data: list[str], output: str, **options: Any) -> str:
    """Learn a reduced model, and save it."""
    _check_output("fit", output, data, options)
    from gpopinf import api

    return _saved(api.fit(data, **options), output)


def estimate(data: list[str], output: str, equations: str | None = None, **options: Any) -> str:
    """Estimate an ODE's parameters, and save the model."""
    _check_output("estimate", output, [*data, *([equations] if equations else [])], options)
    from gpopinf import api

    return _saved(api.estimate(data, equations, **options), output)


def predict(model: str, output: str, **options: Any) -> str:
    """Forecast from a saved model, and save the forecast."""
    _check_output("predict", output, [model], options)
    from gpopinf import api

    return _saved(api.predict(api.checked_model(api.load(model), model), **options), output)


def update(model: str, data: list[str], output: str, **options: Any) -> str:
    """Take later measurements into a saved model, and save the newer one."""
    _check_output("update", output, [model, *data], options)
    from gpopinf import api

    return _saved(api.update(api.checked_model(api.load(model), model), data, **options), output)


def explore(model: str, output: str, **options: Any) -> str:
    """Find what a saved model's uncertain parameters do, and save the answers."""
    _check_output("explore", output, [model], options)
    from gpopinf import api

    return _saved(api.explore(api.checked_model(api.load(model), model), **options), output)


def suggest(json: bool, model: str | None = None, **options: Any) -> str:
    """The parameters to simulate next, as a table that `--parameters` reads, or as JSON."""
    from gpopinf import api
    from gpopinf.storage.spreadsheets import csv_text

    runs = api.suggest(None if model is None else api.checked_model(api.load(model), model), **options)
    return (
        json_module.dumps(runs, indent=2)
        if json
        else printable(csv_text(list(runs[0]), (list(run.values()) for run in runs)).strip())
    )


def _check_output(command: str, output: str, arguments: list[str], options: dict[str, Any]) -> None:
    from gpopinf.reading.formats.overwriting import check_replaceable
    from gpopinf.reading.observations.sources import files_behind

    check_output(output, files_behind([*arguments, *named_files(options, arguments_of(command))]))
    check_replaceable(output)


def _saved(result: "xr.Dataset", output: str) -> str:
    from gpopinf import api

    report("Writing")
    api.save(result, output)
    return describe(api.summary(result), brief=True)


def _several_models(files: list[str]) -> "dict[str, xr.Dataset]":
    """By their files; none unless there are several, and the first is a model."""
    if len(files) < 2 or not Path(files[0]).is_file():
        return {}
    from gpopinf import api
    from gpopinf.reading.observations.reading import open_source
    from gpopinf.storage.store import kind_of

    first = open_source(files[0])
    if "gpopinf_format" not in getattr(first, "attrs", {}) or kind_of(first) != "model":
        return {}
    return {file: api.checked_model(api.load(file), file) for file in files}


def _open(files: list[str], reading: dict[str, Any]) -> "xr.Dataset":
    """A file that the package wrote, or else data, as observations."""
    import xarray as xr

    from gpopinf.api import checked_model
    from gpopinf.reading.observations.observations import read_observations
    from gpopinf.reading.observations.reading import open_source
    from gpopinf.settings import ReadSettings
    from gpopinf.storage.store import check_format, kind_of

    settings, file = ReadSettings.parse(reading), files[0]
    source = open_source(file) if len(files) == 1 and Path(file).exists() else None
    if isinstance(source, xr.Dataset) and "gpopinf_format" in source.attrs and kind_of(source) != "observations":
        check_format(source, file)
        return checked_model(source, file) if kind_of(source) == "model" else source
    return read_observations(files, settings)


def show(file: list[str], json: bool, as_equations: bool = False, **reading: Any) -> str:
    """Summarise a model, a forecast or data."""
    from gpopinf.report.summaries import summarise

    if models := _several_models(file):
        from gpopinf.cli.ode_text import ranking
        from gpopinf.questions.comparison import ranked

        return json_module.dumps(ranked(models), indent=2) if json else ranking(ranked(models))
    summary = summarise(_open(file, reading))
    if as_equations:
        from gpopinf.cli.equations import equations_file

        return equations_file(summary)
    if json:
        return json_module.dumps(summary, indent=2)
    for message in summary["warnings"]:
        warnings.warn(message, ModelWarning, stacklevel=1)
    return describe(summary)


def plot(file: list[str], output: str, data: str | None = None, **reading: Any) -> str:
    """Draw a model, a forecast or data."""
    check_output(output, [*file, *([data] if data else [])])
    from gpopinf.plots.files import animate_file, draw_file
    from gpopinf.plots.style import check_figure_format, save_figure, styled
    from gpopinf.settings import ReadSettings

    if not (animated := Path(output).suffix.lower() == ".gif"):
        check_figure_format(output)
    dataset, settings = _open(file, reading), ReadSettings.parse(reading)
    with styled():
        if animated:
            animate_file(dataset, data, settings, output)
        else:
            save_figure(draw_file(dataset, data, settings), output)
    return f"Wrote {output}"


def init(folder: str, paper: bool) -> str:
    """Start a study in `folder`."""
    from gpopinf.workflow.starter import write_study

    written = write_study(Path(folder), paper)
    return "\n".join([*(f"Wrote {path}" for path in written), "Next, in that folder: gpopinf run --cores 2"])
