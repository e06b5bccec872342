"""The Python functions. The commands call these; `gpopinf/__init__.py` lists what is public."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from gpopinf.reading.formats.writing import write_result
from gpopinf.reading.observations.observations import require_real
from gpopinf.runtime.errors import InputError, ModelWarning
from gpopinf.runtime.threads import serial_blas
from gpopinf.settings import (
    EstimateSettings,
    ExploreSettings,
    FitSettings,
    ForecastSettings,
    PredictSettings,
    ReadSettings,
    SuggestSettings,
)
from gpopinf.storage import store
from gpopinf.storage.atomic import PathLike

if TYPE_CHECKING:
    from gpopinf.models.base import Model


def fit(
    data: Any, *, inputs: Any = None, parameters: Any = None, weights: Any = None, basis: Any = None, **settings: Any
) -> xr.Dataset:
    """Learn a reduced model of snapshots.

    `data` is one trajectory or a list of them: each a path, Dataset, DataArray, DataFrame, mapping of
    arrays, or an array (with `dt` and `time_axis`). `inputs` is a table of u(t) for each, of the same kinds.
    `parameters` is a table or a list of mappings with each run's parameters, or their names in the data.
    `weights` are cell volumes: a name in the data, a file or an array. `basis` is modes, or a model that has some.
    `settings` are the options of `gpopinf fit`, such as `rank=6` or `until=0.15`.

    Returns the model. Raises InputError or FitError, and issues a ModelWarning for each of its warnings.
    """
    from gpopinf.studies.reading.runs import read_parametric

    options = FitSettings.parse(settings)
    reading = options.section(ReadSettings)
    observations = read_parametric(_as_list(data), parameters, reading, _as_list(inputs), options.fidelity)

    # Imported only now, so that a mistake in the data is reported without waiting for the numerical libraries.
    from gpopinf.kinds import fit_reduced_model
    from gpopinf.questions.learning import check_quantities, with_quantities

    check_quantities(options.quantities, observations)
    with serial_blas():
        model = fit_reduced_model(observations, options, weights, basis)
        model = with_quantities(model, options.quantities, observations)
        return _issue_warnings(model, store.get_json(observations, "warnings"))


def estimate(data: Any, equations: Any = None, *, inputs: Any = None, doses: Any = None, **settings: Any) -> xr.Dataset:
    """Estimate the parameters of an ODE. `equations` is a YAML file, or a mapping like one; the rest is as in `fit`.

    `doses` is a table of the times and sizes of the equations' doses, or a list with one for each experiment.
    Without `equations`, `data` is the YAML file of a PEtab problem.
    """
    sources = _as_list(data)
    if equations is None:
        from gpopinf.ode.petab.fit import estimate_petab

        if len(sources) != 1 or not str(sources[0]).lower().endswith((".yaml", ".yml")):
            raise InputError("give --equations, or else the one YAML file of a PEtab problem in place of the data.")
        if _as_list(inputs) or _as_list(doses):
            raise InputError("--inputs and --doses do not go with a PEtab problem, which says those itself.")
        with serial_blas():
            return _issue_warnings(estimate_petab(sources[0], EstimateSettings.parse(settings)))

    from gpopinf.kinds import fit_ode_model
    from gpopinf.ode.reading.doses import sources_with_doses
    from gpopinf.ode.reading.equations import read_equations
    from gpopinf.ode.reading.experiments import read_experiments

    options = EstimateSettings.parse(settings)
    specification = read_equations(equations)
    reading = options.section(ReadSettings)
    observations = read_experiments(sources, specification, reading, _as_list(inputs), options.group)
    dose_tables = _as_list(doses) or sources_with_doses(sources, specification, reading)
    with serial_blas():
        model = fit_ode_model(require_real(observations), specification, options, dose_tables)
        return _issue_warnings(model, store.get_json(observations, "warnings"))


def predict(
    model: xr.Dataset,
    times: Any = None,
    *,
    start: Any = None,
    inputs: Any = None,
    experiment: Any = None,
    doses: Any = None,
    parameters: Any = None,
    **settings: Any,
) -> xr.Dataset:
    """Forecast from either kind of model, which is left unchanged.

    `times` is an array of numbers or dates, "START:STOP:COUNT", or a data file; by default they run to the
    model's horizon. `start` is data whose first snapshot replaces the first trajectory's, and `inputs` a
    table of u(t). For an ODE, `experiment` names the one to forecast, and `doses` is a table in place of its own.
    `settings` are the options of `gpopinf predict`, such as `draws=500`, `level=0.95` or `paths=100`.

    `parameters` are a mapping for one case, or a table with a row for each: those of a study, or any of an ODE's.
    `quantities={"peak": "max(T)"}` adds such numbers, with their intervals.
    """
    options = ForecastSettings.parse(settings)
    from gpopinf.questions import quantities

    fitted = _read(model)
    scenario = fitted.scenario(times, start, inputs, options.section(ReadSettings), experiment, doses, parameters)
    with serial_blas(linear_algebra=False):
        return _issue_warnings(quantities.predict(fitted, scenario, options.section(PredictSettings)))


def update(
    model: xr.Dataset, data: Any, *, inputs: Any = None, experiment: Any = None, doses: Any = None, **reading: Any
) -> xr.Dataset:
    """A new model that has taken in later measurements, which may cover only some points or columns.

    A reduced model's forecast goes on from them, and an ODE's parameters are renewed. A study estimates the parameters
    of the measured run, which `predict` then forecasts. `inputs` is a table of u(t) up to the last measurement.
    For an ODE, `experiment` names the one that they continue, and `doses` has its later doses.
    `reading` holds the options that say how to read `data`. A ModelWarning says if they contradict the model.
    """
    options = ReadSettings.parse(reading)
    fitted = _read(model)
    with serial_blas():
        updated = fitted.update(_as_list(data), options, _as_list(inputs), experiment, _as_list(doses))

    # The model's earlier warnings are repeated only if the new data contradict it.
    contradicts = store.get_json(updated, "updates")[-1]["contradicts"]
    already_issued = [] if contradicts else store.get_json(model, "warnings")
    return _issue_warnings(updated, already_issued)


def suggest(model: xr.Dataset | None, count: int = 1, *, among: Any = None, **settings: Any) -> list[dict[str, Any]]:
    """The parameters of the `count` runs that would most reduce the forecast's uncertainty, the best first.

    They lie within the ranges of the runs so far, or within `ranges={"k": (0.01, 0.05)}`, or are rows of the table
    `among`. `target` names a quantity to narrow instead. With no model, `ranges` and `seed` give a first design.
    With `sensors=3`, each row is a place to measure: a variable and a point's coordinates.
    """
    options = SuggestSettings.parse({"count": count} | settings)
    from gpopinf.questions import suggest as question

    with serial_blas():
        return question.suggest(None if model is None else _read(model), options, among)


def surrogate(model: xr.Dataset, quantities: Any = None, times: Any = None) -> Any:
    """A prepared function of the parameters, for SciPy's optimisers and for SALib.

    `f(points)` takes (n, p) and gives the quantities' means, (n, q). `f.sample(points, draws, seed)` gives
    (draws, n, q), in which each draw is one smooth function of the points. `f.parameters`, `f.bounds` and
    `f.quantities` describe them. `quantities` is as `{"peak": "max(T)"}`, and by default the model's own. They are
    taken over `times`, which are as in `predict`.
    """
    from gpopinf.questions import surrogate as question

    fitted = _read(model)
    options = ExploreSettings.parse({"quantities": quantities})
    return question.surrogate(fitted, options.quantities, times)


def explore(model: xr.Dataset, times: Any = None, **settings: Any) -> xr.Dataset:
    """What uncertain parameters do: the quantities' distributions, the chances of limits, and Sobol's indices.

    `settings` are the options of `gpopinf explore`, such as `quantities={"peak": "max(T)"}`,
    `vary={"k": "normal(0.03, 0.005)"}` and `limits=["peak<390"]`. `summary` gives the answers as plain values.
    """
    from gpopinf.questions import explore as question

    with serial_blas():
        return _issue_warnings(question.explore(_read(model), ExploreSettings.parse(settings), times))


def summary(dataset: xr.Dataset) -> dict[str, Any]:
    """What `gpopinf show --json` prints of a model or a forecast: parameters, choices, verdict and warnings."""
    from gpopinf.report.summaries import summarise

    store.check_format(dataset, "this Dataset")
    return summarise(dataset)


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write NetCDF, or a forecast as its extension says. A failed write leaves an earlier file whole."""
    store.check_format(dataset, "this Dataset")
    with serial_blas(linear_algebra=False):
        write_result(dataset, path)


def load(path: PathLike) -> xr.Dataset:
    """Read a model or a forecast, of this or any earlier version."""
    return store.load(path)


def checked_model(model: Any, label: object = "this") -> xr.Dataset:
    """`model`, once it is found to be one and whole."""
    _read(model, label)
    return model


def _read(model: Any, label: object = "this") -> "Model":
    from gpopinf.kinds import read_model

    return read_model(model, label)


def _as_list(sources: Any) -> Sequence[Any]:
    """No source, one, or several."""
    if sources is None:
        return []
    return sources if isinstance(sources, list | tuple) else [sources]


def _issue_warnings(result: xr.Dataset, already_issued: Sequence[str] = ()) -> xr.Dataset:
    """Issue a ModelWarning for each of the warnings that `result` holds, at the caller's line. Returns `result`."""
    for message in store.get_json(result, "warnings"):
        if message not in already_issued:
            warnings.warn(message, ModelWarning, stacklevel=3)
    return result
