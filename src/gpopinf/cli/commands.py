"""The commands. Each takes its options by name, and returns what to print.

The numerical modules are imported inside the functions, so that a command loads only what it needs.
"""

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

    return _save_and_describe(api.fit(data, **options), output)


def estimate(data: list[str], output: str, equations: str | None = None, **options: Any) -> str:
    """Estimate an ODE's parameters, and save the model."""
    input_files = [*data, equations] if equations else data
    _check_output("estimate", output, input_files, options)
    from gpopinf import api

    return _save_and_describe(api.estimate(data, equations, **options), output)


def predict(model: str, output: str, **options: Any) -> str:
    """Forecast from a saved model, and save the forecast."""
    _check_output("predict", output, [model], options)
    from gpopinf import api

    return _save_and_describe(api.predict(_load_model(model), **options), output)


def update(model: str, data: list[str], output: str, **options: Any) -> str:
    """Assimilate later measurements into a saved model, and save the updated model."""
    _check_output("update", output, [model, *data], options)
    from gpopinf import api

    return _save_and_describe(api.update(_load_model(model), data, **options), output)


def explore(model: str, output: str, **options: Any) -> str:
    """Propagate the uncertainty of a saved model's parameters, and save the results."""
    _check_output("explore", output, [model], options)
    from gpopinf import api

    return _save_and_describe(api.explore(_load_model(model), **options), output)


def suggest(json: bool, model: str | None = None, **options: Any) -> str:
    """The parameters to simulate next, as a table that `--parameters` reads, or as JSON."""
    from gpopinf import api
    from gpopinf.storage.spreadsheets import csv_text

    loaded_model = None if model is None else _load_model(model)
    runs = api.suggest(loaded_model, **options)
    if json:
        return json_module.dumps(runs, indent=2)

    header = list(runs[0])
    rows = [list(run.values()) for run in runs]
    return printable(csv_text(header, rows).strip())


def show(file: list[str], json: bool, as_equations: bool = False, **reading: Any) -> str:
    """Summarise a model, a forecast or data, or rank several models."""
    from gpopinf.report.summaries import summarise

    if models := _models_to_compare(file):
        from gpopinf.cli.ode_text import ranking_text
        from gpopinf.questions.comparison import ranked

        ranking = ranked(models)
        return json_module.dumps(ranking, indent=2) if json else ranking_text(ranking)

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
    input_files = [*file, data] if data else file
    check_output(output, input_files)
    from gpopinf.plots.files import animate_file, draw_file
    from gpopinf.plots.style import check_figure_format, save_figure, styled
    from gpopinf.settings import ReadSettings

    is_animation = Path(output).suffix.lower() == ".gif"
    if not is_animation:
        check_figure_format(output)

    dataset = _open(file, reading)
    settings = ReadSettings.parse(reading)
    with styled():
        if is_animation:
            animate_file(dataset, data, settings, output)
        else:
            save_figure(draw_file(dataset, data, settings), output)
    return f"Wrote {output}"


def init(folder: str, paper: bool) -> str:
    """Start a study in `folder`."""
    from gpopinf.workflow.starter import write_study

    lines = [f"Wrote {path}" for path in write_study(Path(folder), paper)]
    lines.append("Next, in that folder: gpopinf run --cores 2")
    return "\n".join(lines)


def _check_output(command: str, output: str, arguments: list[str], options: dict[str, Any]) -> None:
    """Refuse an output that would overwrite one of the command's inputs, or data that gpopinf did not write."""
    from gpopinf.reading.formats.overwriting import check_replaceable
    from gpopinf.reading.observations.sources import files_behind

    option_files = named_files(options, arguments_of(command))
    check_output(output, files_behind([*arguments, *option_files]))
    check_replaceable(output)


def _load_model(file: str) -> "xr.Dataset":
    from gpopinf import api

    return api.checked_model(api.load(file), file)


def _save_and_describe(result: "xr.Dataset", output: str) -> str:
    from gpopinf import api

    report("Writing")
    api.save(result, output)
    return describe(api.summary(result), brief=True)


def _models_to_compare(files: list[str]) -> "dict[str, xr.Dataset]":
    """The model in each file, if there are several files and the first is a model. Otherwise it is empty."""
    if len(files) < 2 or not Path(files[0]).is_file():
        return {}
    from gpopinf.reading.observations.reading import open_source
    from gpopinf.storage.store import kind_of

    first = open_source(files[0])
    if "gpopinf_format" not in getattr(first, "attrs", {}) or kind_of(first) != "model":
        return {}
    return {file: _load_model(file) for file in files}


def _open(files: list[str], reading: dict[str, Any]) -> "xr.Dataset":
    """Open a single file that the package wrote, or else read the files as observations."""
    import xarray as xr

    from gpopinf.api import checked_model
    from gpopinf.reading.observations.observations import read_observations
    from gpopinf.reading.observations.reading import open_source
    from gpopinf.settings import ReadSettings
    from gpopinf.storage.store import check_format, kind_of

    settings = ReadSettings.parse(reading)
    file = files[0]
    source = None
    if len(files) == 1 and Path(file).exists():
        source = open_source(file)

    if isinstance(source, xr.Dataset) and "gpopinf_format" in source.attrs and kind_of(source) != "observations":
        check_format(source, file)
        return checked_model(source, file) if kind_of(source) == "model" else source
    return read_observations(files, settings)
