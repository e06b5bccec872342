"""Reading an ODE, its experiments and its fitted model from a Dataset, and writing them to one."""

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
    """Each experiment's design. Without conditions or doses, the Dataset needs no record of the experiments."""
    starts = dataset["start_time"].values
    dose_width = 2 + len(parsed.spec.dose_columns)
    if parsed.conditions or parsed.spec.doses:
        require(dataset, ["experiments"])

    designs = []
    for k, (start, entry) in enumerate(zip(starts, _entries(dataset), strict=True)):
        # Earlier formats stored doses without their durations, which are then zero.
        doses = [[*row, 0.0][:dose_width] for row in entry.get("doses", [])]
        design = Design(
            label=entry.get("label", f"file {k + 1}"),
            start=float(start),
            conditions=np.array([entry["conditions"][name] for name in parsed.conditions], dtype=float),
            doses=np.array(doses).reshape(-1, dose_width),
            restarts=np.array(entry.get("restarts", []), dtype=float),
        )
        designs.append(design)
    return designs


def _entries(dataset: xr.Dataset) -> list[dict[str, Any]]:
    """The stored record of each experiment, which is empty if there is none."""
    return list(get_json(dataset, "experiments", [{}] * dataset.sizes["trajectory"]))


def experiments_of(series: xr.Dataset, parsed: ParsedEquations) -> list[Experiment]:
    """The measurements of the tabulate stage, with their known errors and limits."""
    sample_experiments = series["sample_trajectory"].values
    shape = series["series"].shape
    errors = series["known_sd"].values if "known_sd" in series else np.full(shape, np.nan)
    sides = series["limit_side"].values if "limit_side" in series else np.zeros(shape)

    experiments = []
    for k, (data, design) in enumerate(zip(trajectories_of(series), designs_of(series, parsed), strict=True)):
        rows = sample_experiments == k
        experiments.append(Experiment(data, design, errors[rows], sides[rows]))
    return experiments


def _common_fields(dataset: xr.Dataset) -> tuple[Ode, Layout, Posterior, Array, float]:
    """The fields of an `OdeModel`, which the models of both methods have."""
    require(dataset, ["equations", "columns", "column_units", "parameters", "correlations", "start_time"])
    state_size, times = arrays_of(dataset, "state_size", "sample_time")
    ode = ode_of(dataset)
    layout = Layout(ode.parsed, designs_of(dataset, ode.parsed))
    posterior = posterior_of(dataset)

    span = np.ptp(times)
    if span == 0:  # all the measurements are at one time
        span = times[0] - dataset["start_time"][0]
    return ode, layout, posterior, state_size, float(span)


def paper_ode_of(dataset: xr.Dataset) -> PaperOde:
    """Load a model that --method paper estimated."""
    require(dataset, ["gamma", "training_error"])
    common_fields = _common_fields(dataset)
    (initial_state,) = arrays_of(dataset, "initial_state")
    return PaperOde(*common_fields, initial_state=initial_state, until=dataset.attrs["until"])


def refined_ode_of(dataset: xr.Dataset) -> FittedOde:
    """Load a model that the default method estimated."""
    require(dataset, ["freedom"])
    lower, upper, logarithmic = arrays_of(dataset, "lower_bound", "upper_bound", "logarithmic")
    sample = None
    if "sampled" in dataset.attrs or "posterior_sample" in dataset:
        (sample,) = arrays_of(dataset, "posterior_sample")

    model = FittedOde(
        *_common_fields(dataset),
        degrees_of_freedom=dataset.attrs["freedom"],
        bounds=(lower, upper),
        logarithmic=logarithmic > 0,
        sample=sample,
    )
    if len(model.layout.names) != len(lower):
        require(dataset, ["experiments"])  # its absence would explain the mismatch
        raise Damage("its posterior does not fit its equations")
    if model.ode.parsed.spec.process_noise:
        return _with_process_noise(model, dataset)
    return model


def _with_process_noise(model: FittedOde, dataset: xr.Dataset) -> FittedOde:
    """The model with its process noise, and with its smoothed states at each experiment's start and sample times."""
    from gpopinf.ode.stochastic.fitted import NoisyOde

    sizes, states = arrays_of(dataset, "process_noise", "smoothed_states")
    nodes = []
    inputs = []
    for design, data in zip(model.layout.designs, trajectories_of(dataset), strict=True):
        times = np.append(design.start, data.times)
        nodes.append(times)
        inputs.append(data.inputs(times))

    boundaries = np.cumsum([len(times) for times in nodes])[:-1]
    smoothed = np.split(states, boundaries, axis=1)
    return NoisyOde(**vars(model), sizes=sizes, nodes=nodes, smoothed=smoothed, inputs=inputs)


def with_unseen_experiments(dataset: xr.Dataset) -> xr.Dataset:
    """A population's model, in which each experiment is run as it was, on a subject that has not been seen."""
    parsed = ode_of(dataset).parsed
    sample, new_subject = arrays_of(dataset, "posterior_sample", "new_experiment")
    sample = sample.copy()
    for positions in Layout(parsed, designs_of(dataset, parsed)).individual_index:
        is_present = positions >= 0
        sample[:, positions[is_present]] = new_subject[:, is_present]
    return with_variables(dataset, posterior_sample=sample)


def with_ode(start: xr.Dataset, fitted: FittedOde) -> xr.Dataset:
    """The Dataset of the regression that `fitted` started from, with `fitted` in its place."""
    dataset = with_posterior(start.drop_vars("gamma", errors="ignore"), fitted.posterior)
    dataset = with_variables(
        dataset,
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
    """Store the table of the `parameters`, and their correlations. They come first in `covariance`."""
    count = len(parameters)
    sd = np.sqrt(covariance.diagonal())
    correlations = covariance / np.outer(sd, sd)
    set_json(dataset, parameters=parameters, correlations=correlations[:count, :count])


def experiment_named(model: xr.Dataset, experiment: Any) -> tuple[int, dict[str, Any]]:
    """The index and the record of the experiment with this group value, label or number; for None, of the first."""
    entries = get_json(model, "experiments") or [{"label": f"file {k + 1}"} for k in range(model.sizes["trajectory"])]

    # A group value that several files share means the first of them, and a label takes precedence over a value.
    indices: dict[str, int] = {}
    for k, entry in enumerate(entries):
        indices.setdefault(str(entry.get("value", k + 1)), k)
    indices |= {entry["label"]: k for k, entry in enumerate(entries)}

    if experiment is None:
        return 0, entries[0]
    if str(experiment) not in indices:
        raise InputError(f"the model has no experiment '{experiment}'. {suggestion(str(experiment), sorted(indices))}")
    index = indices[str(experiment)]
    return index, entries[index]
