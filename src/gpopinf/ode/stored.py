"""ODEs in Datasets."""

from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.posterior import Posterior
from gpopinf.ode.equations.design import Design, Layout
from gpopinf.ode.equations.schema import Equations, ParsedEquations
from gpopinf.ode.equations.system import Ode
from gpopinf.ode.estimate.fitted import FittedOde, PaperOde
from gpopinf.ode.estimate.problem import Experiment
from gpopinf.reading.observations.inputs import input_names
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.storage.store import get_json, set_json
from gpopinf.storage.variables import Damage, arrays_of, posterior_of, require, with_posterior, with_variables

LIMIT_SIDE = " (limit side)"  # ends the name of the observations' variable that marks a column's censored values


def ode_of(dataset: xr.Dataset) -> Ode:
    """The equations of a model, or of any stage before it."""
    spec = Equations.parse(get_json(dataset, "equations"), "the model's equations")
    inputs = input_names(dataset)
    conditions = [name for name in spec.conditions if name not in inputs]
    return Ode(ParsedEquations(spec, inputs, get_json(dataset, "columns"), conditions))


def designs_of(dataset: xr.Dataset, parsed: ParsedEquations) -> list[Design]:
    """Each experiment's design. Plain files, one for each experiment, need no record of it."""
    starts, width = dataset["start_time"].values, 2 + len(parsed.spec.dose_columns)
    if parsed.conditions or parsed.spec.doses:
        require(dataset, ["experiments"])
    return [
        Design(
            entry.get("label", f"file {k + 1}"),
            float(start),
            np.array([entry["conditions"][name] for name in parsed.conditions], dtype=float),
            np.array([[*row, 0.0][:width] for row in entry.get("doses", [])]).reshape(
                -1, width
            ),  # once without durations
            np.array(entry.get("restarts", []), dtype=float),
        )
        for k, (start, entry) in enumerate(zip(starts, _entries(dataset), strict=True))
    ]


def _entries(dataset: xr.Dataset) -> list[dict[str, Any]]:
    return list(get_json(dataset, "experiments", [{}] * dataset.sizes["trajectory"]))


def experiments_of(series: xr.Dataset, parsed: ParsedEquations) -> list[Experiment]:
    """The measurements of the tabulate stage, with their known errors and limits."""
    owner, shape = series["sample_trajectory"].values, series["series"].shape
    errors = series["known_sd"].values if "known_sd" in series else np.full(shape, np.nan)
    sides = series["limit_side"].values if "limit_side" in series else np.zeros(shape)
    return [
        Experiment(data, design, errors[owner == k], sides[owner == k])
        for k, (data, design) in enumerate(zip(trajectories_of(series), designs_of(series, parsed), strict=True))
    ]


def _shared(dataset: xr.Dataset) -> tuple[Ode, Layout, Posterior, Array, float]:
    require(dataset, ["equations", "columns", "column_units", "parameters", "correlations", "start_time"])
    size, times = arrays_of(dataset, "state_size", "sample_time")
    ode = ode_of(dataset)
    layout = Layout(ode.parsed, designs_of(dataset, ode.parsed))
    return ode, layout, posterior_of(dataset), size, float(np.ptp(times) or times[0] - dataset["start_time"][0])


def paper_ode_of(dataset: xr.Dataset) -> PaperOde:
    """A model from --method paper."""
    require(dataset, ["gamma", "training_error"])
    return PaperOde(*_shared(dataset), arrays_of(dataset, "initial_state")[0], dataset.attrs["until"])


def refined_ode_of(dataset: xr.Dataset) -> FittedOde:
    """A model from the default method."""
    require(dataset, ["freedom"])
    lower, upper, logarithmic = arrays_of(dataset, "lower_bound", "upper_bound", "logarithmic")
    sampled = "sampled" in dataset.attrs or "posterior_sample" in dataset
    sample = arrays_of(dataset, "posterior_sample")[0] if sampled else None
    model = FittedOde(*_shared(dataset), dataset.attrs["freedom"], (lower, upper), logarithmic > 0, sample)
    if len(model.layout.names) != len(lower):
        require(dataset, ["experiments"])
        raise Damage("its posterior does not fit its equations")
    return _with_process_noise(model, dataset) if model.ode.parsed.spec.process_noise else model


def _with_process_noise(model: FittedOde, dataset: xr.Dataset) -> FittedOde:
    from gpopinf.ode.stochastic.fitted import NoisyOde

    sizes, states = arrays_of(dataset, "process_noise", "smoothed_states")
    data = trajectories_of(dataset)
    nodes = [np.append(design.start, each.times) for design, each in zip(model.layout.designs, data, strict=True)]
    smoothed = np.split(states, np.cumsum([len(each) for each in nodes])[:-1], axis=1)
    inputs = [each.inputs(times) for each, times in zip(data, nodes, strict=True)]
    return NoisyOde(**vars(model), sizes=sizes, nodes=nodes, smoothed=smoothed, inputs=inputs)


def with_unseen_experiments(dataset: xr.Dataset) -> xr.Dataset:
    """A population's model, in which each experiment is run as it was, on a subject that has not been seen."""
    parsed = ode_of(dataset).parsed
    sample, unseen = (each.copy() for each in arrays_of(dataset, "posterior_sample", "new_experiment"))
    for own in Layout(parsed, designs_of(dataset, parsed)).own_index:
        sample[:, own[own >= 0]] = unseen[:, own >= 0]
    return with_variables(dataset, posterior_sample=sample)


def with_ode(start: xr.Dataset, fitted: FittedOde) -> xr.Dataset:
    """The Dataset of the regression that `fitted` started from, with `fitted` in its place."""
    dataset = with_variables(
        with_posterior(start.drop_vars("gamma", errors="ignore"), fitted.posterior),
        logarithmic=fitted.logarithmic.astype(np.int8),
        lower_bound=fitted.bounds[0],
        upper_bound=fitted.bounds[1],
        state_size=fitted.state_size,
    )
    if fitted.sample is not None:
        dataset = with_variables(dataset, posterior_sample=fitted.sample).assign_attrs(sampled=1)
    if any(len(design.restarts) for design in fitted.layout.designs):
        pairs = zip(_entries(start), fitted.layout.designs, strict=True)
        set_json(dataset, experiments=[entry | {"restarts": design.restarts} for entry, design in pairs])
    return dataset.assign_attrs(initial_time=float(start["start_time"][0]), freedom=fitted.degrees_of_freedom)


def attach_estimates(dataset: xr.Dataset, parameters: dict[str, dict[str, float]], covariance: Array) -> None:
    """The table of the parameters, and their correlations. They come first in `covariance`."""
    count, sd = len(parameters), np.sqrt(covariance.diagonal())
    set_json(dataset, parameters=parameters, correlations=(covariance / np.outer(sd, sd))[:count, :count])


def experiment_named(model: xr.Dataset, experiment: Any) -> tuple[int, dict[str, Any]]:
    """The index and the record of the experiment with this group's value, label or number; for None, the first."""
    entries = get_json(model, "experiments") or [{"label": f"file {k + 1}"} for k in range(model.sizes["trajectory"])]
    names = {str(entry.get("value", k + 1)): k for k, entry in reversed(list(enumerate(entries)))}
    names |= {entry["label"]: k for k, entry in enumerate(entries)}
    if experiment is not None and str(experiment) not in names:
        raise InputError(f"the model has no experiment '{experiment}'. {suggestion(str(experiment), sorted(names))}")
    index = 0 if experiment is None else names[str(experiment)]
    return index, entries[index]
