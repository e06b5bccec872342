"""The reduce stage, which begins every fit to snapshots: from observations to a POD basis and coordinates in it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.cleaning import Cleaned, clean, merge_coinciding_times
from gpopinf.basis.decomposition import Pod
from gpopinf.basis.layout import attach_layout, parts_of
from gpopinf.basis.lifting import lift
from gpopinf.basis.messages import MESSAGES
from gpopinf.basis.pod import compute_pod, noise_edge
from gpopinf.basis.positivity import floor_of, logarithm
from gpopinf.basis.rank import HIGHEST_AUTOMATIC
from gpopinf.basis.read_modes import Modes, read_modes
from gpopinf.basis.read_weights import find_weights, point_weights
from gpopinf.basis.supplied import Fields, on_given_modes, stacked_weights, weighted, weighted_scales
from gpopinf.basis.weighting import edge_factor
from gpopinf.core.basis import Part
from gpopinf.core.findings import Finding
from gpopinf.reading.arrays.components import Plan, plan_parts, split_into_parts
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.observations import TRAJECTORY, training_window
from gpopinf.reading.observations.trajectories import series_dataset
from gpopinf.reading.parsing.names import select
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import ReduceSettings
from gpopinf.storage.store import set_json, stamp
from gpopinf.storage.variables import with_variables

# More modes are stored than a model uses, because the bands need to know what it leaves out.
_STORED_MODES = 40
_STORED_VALUES = 32_000_000  # in all those modes together
_SPARE_MODES = 4  # beyond the rank, however large the field
_PROJECTION_MODES = 200  # of the POD, through which the data are projected on the modes of --basis
_MOST_POSITIVITY_TESTS = 500  # variables that are tested for being positive by nature
_POOR_FILL = 0.2  # a mean square error of the filled values, in scaled variables


def reduce(observations: xr.Dataset, settings: ReduceSettings, weights: Any = None, modes: Any = None) -> xr.Dataset:
    """The POD basis of the training window, and the window's coordinates in it.

    `weights` and `modes` are the arguments `weights` and `basis` of `gpopinf.fit`.
    """
    report("Computing the POD basis")
    window = training_window(observations, settings.train_until)
    if weights is not None:
        window, weights = find_weights(window, weights)

    # Lift: add the variables of --lift, split variables into their parts, and take logarithms if asked to.
    variables = _lift(window, settings, modes)
    cell_weights = None if weights is None else point_weights(variables.fields, weights)

    # Clean: merge times that differ only by rounding, remove outliers and fill gaps. The paper's method does not.
    window, cleaned = _clean(window, variables.fields, settings)

    # Scale: choose what divides each variable. None leaves it to the POD, which takes the RMS about the mean.
    scales = variables.requested_scales
    if cell_weights and scales is None:
        scales = weighted_scales(cleaned.fields, cell_weights)

    # POD: decompose the centred, scaled snapshots, and put any modes of --basis first.
    basis = _decompose(window, cleaned.fields, scales, cell_weights, variables.given_modes, settings)
    if variables.given_modes:
        basis = _adopt_given_modes(basis, variables.given_modes, variables.plan, cell_weights, settings)

    # Store: the basis, what is needed to undo each step, and a record of what was done.
    dataset = _basis_dataset(window, basis, cell_weights)
    parts = _parts(window, variables, basis.pod, settings)
    attach_layout(dataset, parts, window)
    if variables.plan:
        set_json(dataset, components=variables.plan)
    _record_cleaning(dataset, cleaned, variables, basis.pod)
    _record_choices(dataset, variables, basis, cell_weights, parts)
    return stamp(dataset, "basis", settings)


@dataclass(frozen=True)
class _Variables:
    """The variables to decompose, and the options that refer to them by name."""

    fields: dict[str, xr.DataArray]  # one for each part of each variable
    observed: list[str]  # the names of the data's own variables
    lifted: list[str]  # the names of the fields that --lift added
    plan: Plan  # how variables were split into parts
    requested_scales: dict[str, float] | None  # None for automatic scales, and empty for no scaling
    given_modes: Modes | None


@dataclass(frozen=True)
class _Basis:
    """A POD, and what later stages need to know about it."""

    pod: Pod
    usable_modes: int  # the highest rank that a model may have
    varying_points: int
    noise_edge: float  # the largest singular value that noise could give
    given_count: int | None = None  # how many of the leading modes come from --basis
    findings: tuple[Finding, ...] = ()


def _lift(window: xr.Dataset, settings: ReduceSettings, modes: Any) -> _Variables:
    """The observed and the lifted variables. --scale and --basis are matched to them before they are split."""
    observed = variable_names(window)
    whole_fields = lift({name: _field(window, name) for name in observed}, settings.lift)
    plan = plan_parts(whole_fields, scaled_apart=settings.scale == "auto")
    lifted = []
    for name in list(whole_fields)[len(observed) :]:
        lifted += _part_names(name, plan)

    scales = _requested_scales(list(whole_fields), plan, settings)
    given_modes = None if modes is None else read_modes(modes, whole_fields, window)
    if scales is None and given_modes and given_modes.scales:
        scales = given_modes.scales  # Another model's modes are orthogonal only under its own scales.

    fields = split_into_parts(whole_fields, plan)
    if settings.transform == "log":
        if any(np.iscomplexobj(window.variables[name]) for name in observed):
            raise InputError("--transform log is not for complex data.")
        logarithms = {name: logarithm(field, f"'{name}'") for name, field in fields.items() if name not in lifted}
        fields = fields | logarithms
    return _Variables(
        fields=fields, observed=observed, lifted=lifted, plan=plan, requested_scales=scales, given_modes=given_modes
    )


def _field(window: xr.Dataset, name: str) -> xr.DataArray:
    """`window[name]`, but a column has no coordinates: indexing visits every variable, and there may be thousands."""
    variable = window.variables[name]
    return window[name] if variable.ndim > 1 else xr.DataArray(variable)


def _part_names(name: str, plan: Plan) -> list[str]:
    """The names of the fields into which `plan` splits a variable."""
    if name not in plan:
        return [name]
    return [label for part in plan[name]["parts"] for label in part]


def _requested_scales(names: list[str], plan: Plan, settings: ReduceSettings) -> dict[str, float] | None:
    """The scale that --scale gives each part of the variables `names`. None means automatic scales."""
    if settings.scale == "auto":
        return None
    scales = {}
    if isinstance(settings.scale, dict):
        matches = select(names, list(settings.scale), "--scale: the data")
        for name, requested_name in matches.items():
            for part_name in _part_names(name, plan):
                scales[part_name] = settings.scale[requested_name]
    return scales


def _clean(window: xr.Dataset, fields: dict[str, xr.DataArray], settings: ReduceSettings) -> tuple[xr.Dataset, Cleaned]:
    """The window with its coinciding times merged, and the fields without outliers or gaps."""
    if settings.method != "refined":
        return window, Cleaned(fields)
    window = merge_coinciding_times(window)
    if "steady" in window.attrs:
        return window, Cleaned(fields)
    keep_outliers = settings.outliers == "keep"
    return window, clean(fields, window["time"].values, window[TRAJECTORY].values, keep_outliers)


def _decompose(
    window: xr.Dataset,
    fields: Fields,
    scales: dict[str, float] | None,
    cell_weights: Fields | None,
    given_modes: Modes | None,
    settings: ReduceSettings,
) -> _Basis:
    """The POD of the weighted `fields`, with as many modes as are worth storing."""
    times = window["time"].values
    points = sum(field.size for field in fields.values()) // len(times)
    rank = max(HIGHEST_AUTOMATIC, 0 if settings.rank == "auto" else settings.rank)
    if min(rank, len(times)) * points > limits.ARRAY_VALUES:
        raise InputError(f"{rank} modes of {points:,} points exceed the limit of {limits.ARRAY_VALUES:,} values.")

    affordable_modes = _STORED_VALUES // points
    mode_count = max(rank + _SPARE_MODES, min(_STORED_MODES, affordable_modes))
    if given_modes:
        mode_count = max(mode_count, min(_PROJECTION_MODES, affordable_modes))

    weighted_fields = weighted(fields, cell_weights)
    arrays = {name: field.variable.transpose("time", ...).data for name, field in weighted_fields.items()}
    pod = compute_pod(arrays, times, window[TRAJECTORY].values, scales, mode_count)

    varying_points = int(np.count_nonzero(pod.variance))
    edge = noise_edge(pod.singular_values, len(times), varying_points)
    if cell_weights:
        edge *= edge_factor(stacked_weights(cell_weights)[pod.variance > 0], len(times))
    return _Basis(pod=pod, usable_modes=rank, varying_points=varying_points, noise_edge=edge)


def _adopt_given_modes(
    basis: _Basis, given_modes: Modes, plan: Plan, cell_weights: Fields | None, settings: ReduceSettings
) -> _Basis:
    """`basis`, changed to begin with the modes of --basis, which are split and weighted as the data were."""
    mode_fields = weighted(split_into_parts(given_modes.fields, plan), cell_weights)
    rank = None if settings.rank == "auto" else settings.rank
    pod, given_count, findings = on_given_modes(basis.pod, mode_fields, rank, basis.noise_edge)
    return replace(basis, pod=pod, given_count=given_count, findings=tuple(findings))


def _basis_dataset(window: xr.Dataset, basis: _Basis, cell_weights: Fields | None) -> xr.Dataset:
    """The coordinates as a series, together with the modes and their statistics."""
    pod = basis.pod
    dataset = series_dataset(pod.coordinates, window)
    if cell_weights:
        dataset = with_variables(dataset, root_weights=np.sqrt(stacked_weights(cell_weights)))
    if basis.given_count is not None:
        dataset.attrs["given_modes"] = basis.given_count

    dataset["basis"] = (("column", "point"), pod.modes, {"long_name": "POD modes of the scaled variables"})
    dataset["mean"] = ("point", pod.mean, {"long_name": "time mean of the scaled variables"})
    dataset["point_variance"] = ("point", pod.variance, {"long_name": "variance in time"})
    dataset["leftover_variance"] = ("point", pod.leftover, {"long_name": "variance outside the stored modes"})
    dataset["singular_values"] = ("singular", pod.singular_values)
    dataset.attrs.update(
        dynamics="polynomial",
        varying_points=basis.varying_points,
        usable_modes=basis.usable_modes,
        noise_edge=basis.noise_edge,
    )
    return dataset


def _parts(window: xr.Dataset, variables: _Variables, pod: Pod, settings: ReduceSettings) -> list[Part]:
    """Each field's place in the state vector, and whether it is a logarithm or has a floor."""
    parts = parts_of(variables.fields, pod.scales, variables.lifted)
    if settings.transform == "log":
        return [replace(part, logarithm=not part.lifted) for part in parts]

    if settings.transform == "auto" and settings.method == "refined" and "run_parameters" not in window.attrs:
        tested = set(variables.observed[:_MOST_POSITIVITY_TESTS])
        for index, part in enumerate(parts):
            if part.name in tested:
                parts[index] = replace(part, floor=floor_of(variables.fields[part.name]))
    return parts


def _record_cleaning(dataset: xr.Dataset, cleaned: Cleaned, variables: _Variables, pod: Pod) -> None:
    """Store which values were filled in and how reliably, and warn of poor fills and of outliers."""
    if cleaned.fill_variance is not None:
        variances = {name: cleaned.fill_variance[name] / pod.scales[name] ** 2 for name in variables.fields}
        is_poor = {name: variance.mean() > _POOR_FILL for name, variance in variances.items()}
        poor_names = [name for name in variances if is_poor[name]]
        if poor_names:
            # The other variables get zero, since their errors are mostly noise.
            stored = np.concatenate([variance * is_poor[name] for name, variance in variances.items()])
            dataset["fill_variance"] = ("point", stored, {"long_name": "mean square error of the filled-in values"})
            missing_share = np.mean([np.isnan(field.values).mean() for field in variables.fields.values()])
            MESSAGES.record(dataset, Finding("thin_data", {"share": missing_share, "names": poor_names[:6]}))

    if cleaned.seen is not None:
        dataset["sample_seen"] = (("sample", "part"), cleaned.seen)

    outliers = {name: count for name, count in cleaned.outliers.items() if name not in variables.lifted}
    if outliers:
        set_json(dataset, outliers=outliers)
        MESSAGES.record(dataset, Finding("outliers", {"count": sum(outliers.values()), "names": list(outliers)}))


def _record_choices(
    dataset: xr.Dataset, variables: _Variables, basis: _Basis, cell_weights: Fields | None, parts: list[Part]
) -> None:
    """Record the findings on the scales, the modes of --basis, the weights and the positive variables."""
    if variables.requested_scales is None:
        shown = [f"{name}={scale:.3g}" for name, scale in list(basis.pod.scales.items())[:12]]
        MESSAGES.record(dataset, Finding("scale", {"scales": shown}))
    elif not variables.requested_scales:
        MESSAGES.record(dataset, Finding("not_scaled"))

    findings = list(basis.findings)
    if cell_weights:
        weights = stacked_weights(cell_weights)
        findings.append(Finding("weighted", {"ratio": np.max(weights) / np.min(weights)}))
    positive_names = [part.name for part in parts if part.floor is not None]
    if positive_names:
        findings.append(Finding("positive", {"names": positive_names[:12]}))
    MESSAGES.record(dataset, *findings)
