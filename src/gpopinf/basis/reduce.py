"""Observations → basis: lift, scale, and compress by POD."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.cleaning import Cleaned, clean
from gpopinf.basis.layout import attach_layout, parts_of
from gpopinf.basis.lifting import lift
from gpopinf.basis.messages import MESSAGES
from gpopinf.basis.pod import compute_pod, noise_edge
from gpopinf.basis.positivity import floor_of, logarithm
from gpopinf.basis.rank import HIGHEST_AUTOMATIC
from gpopinf.basis.read_modes import read_modes
from gpopinf.basis.read_weights import find_weights, point_weights
from gpopinf.basis.supplied import on_given_modes, stacked, weighted, weighted_scales
from gpopinf.basis.weighting import edge_factor
from gpopinf.core.findings import Finding
from gpopinf.reading.arrays.components import plan_parts, taken_apart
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

# More modes are kept than a model uses: the bands need to know what it leaves out.
_STORED_MODES = 40
_STORED_VALUES = 32_000_000
_SPARE_MODES = 4
_MOST_JUDGED = 500  # variables, of which it is asked whether they are positive
_COINCIDING, _NEIGHBOURS = 1e-3, 4  # a gap, beside the longest of so many steps before it and after it
_POOR_FILL = 0.2  # a mean square error, in scaled variables
_FOR_GIVEN_MODES = 200  # modes of the POD, through which the data are projected on a user's own


def _field(window: xr.Dataset, name: str) -> xr.DataArray:
    """Indexing a Dataset visits all of its variables, which for thousands of columns would be quadratic."""
    variable = window.variables[name]
    return window[name] if variable.ndim > 1 else xr.DataArray(variable)


def _with_coinciding_times(window: xr.Dataset) -> xr.Dataset:
    """Times that differ by next to nothing beside the steps on either side, as after rounding, are made equal."""
    times, gaps = window["time"].values, np.diff(window["time"].values)
    if len(gaps) < 2:
        return window
    steps = np.pad(np.where(np.diff(window[TRAJECTORY].values), 0, gaps), _NEIGHBOURS, mode="reflect")
    nearby = np.lib.stride_tricks.sliding_window_view(steps, _NEIGHBOURS).max(axis=1)
    same = (gaps >= 0) & (gaps < _COINCIDING * np.minimum(nearby[: len(gaps)], nearby[_NEIGHBOURS + 1 :]))
    same &= np.diff(window[TRAJECTORY].values) == 0
    if not gaps[same].any():
        return window
    first = np.maximum.accumulate(np.where(np.append(False, same), 0, np.arange(len(times))))
    return window.assign_coords(time=window["time"].variable.copy(data=times[first]))


def reduce(observations: xr.Dataset, settings: ReduceSettings, weights: Any = None, modes: Any = None) -> xr.Dataset:
    """The stored modes, and the training window's coordinates in them. `modes` is `basis` of `gpopinf.fit`."""
    report("Computing the POD basis")
    window = training_window(observations, settings.train_until)
    if weights is not None:
        window, weights = find_weights(window, weights)
    observed = variable_names(window)
    fields = lift({name: _field(window, name) for name in observed}, settings.lift)
    plan = plan_parts(fields, scaled_apart=settings.scale == "auto")
    labels = {
        name: [label for part in plan[name]["parts"] for label in part] if name in plan else [name] for name in fields
    }
    added = [label for name in list(fields)[len(observed) :] for label in labels[name]]
    scales: dict[str, float] | None = None if settings.scale == "auto" else {}
    if isinstance(settings.scale, dict):
        chosen = select(list(fields), list(settings.scale), "--scale: the data")
        scales = {label: settings.scale[asked] for name, asked in chosen.items() for label in labels[name]}
    given = None if modes is None else read_modes(modes, fields, window)
    if given and given.scales and scales is None:
        scales = given.scales
    fields = taken_apart(fields, plan)
    own_parts = [name for name in fields if name not in added]
    if settings.transform == "log":
        if any(np.iscomplexobj(window.variables[name]) for name in observed):
            raise InputError("--transform log is not for complex data.")
        fields = fields | {name: logarithm(fields[name], f"'{name}'") for name in own_parts}
    if settings.method == "refined":
        window = _with_coinciding_times(window)
    cells = None if weights is None else point_weights(fields, weights)
    times, cleaned = window["time"].values, Cleaned(fields, {}, None)
    if settings.method == "refined" and "steady" not in window.attrs:
        cleaned = clean(fields, times, window[TRAJECTORY].values, settings.outliers == "keep")
    points = sum(field.size for field in fields.values()) // len(times)
    rank = max(HIGHEST_AUTOMATIC, 0 if settings.rank == "auto" else settings.rank)
    if min(rank, len(times)) * points > limits.ARRAY_VALUES:
        raise InputError(f"{rank} modes of {points:,} points exceed the limit of {limits.ARRAY_VALUES:,} values.")
    count = max(rank + _SPARE_MODES, min(_STORED_MODES, _STORED_VALUES // points))
    arrays = {name: each.variable.transpose("time", ...).data for name, each in weighted(cleaned.fields, cells).items()}
    through = count if given is None else max(count, min(_FOR_GIVEN_MODES, _STORED_VALUES // points))
    sizes = weighted_scales(cleaned.fields, cells) if cells and scales is None else scales
    basis = compute_pod(arrays, times, window[TRAJECTORY].values, sizes, through)
    varying = int(np.count_nonzero(basis.variance))
    edge = noise_edge(basis.singular_values, len(times), varying)
    if cells:
        edge *= edge_factor(stacked(cells)[basis.variance > 0], len(times))
    own, findings = 0, list[Finding]()
    if given:
        laid = weighted(taken_apart(given.fields, plan), cells)
        basis, own, findings = on_given_modes(basis, laid, None if settings.rank == "auto" else settings.rank, edge)

    dataset = series_dataset(basis.coordinates, window)
    if cells:
        dataset = with_variables(dataset, root_weights=np.sqrt(stacked(cells)))
        findings.append(Finding("weighted", {"ratio": np.max(stacked(cells)) / np.min(stacked(cells))}))
    if given:
        dataset.attrs["given_modes"] = own
    dataset["basis"] = (("column", "point"), basis.modes, {"long_name": "POD modes of the scaled variables"})
    dataset["mean"] = ("point", basis.mean, {"long_name": "time mean of the scaled variables"})
    dataset["point_variance"] = ("point", basis.variance, {"long_name": "variance in time"})
    dataset["leftover_variance"] = ("point", basis.leftover, {"long_name": "variance outside the stored modes"})
    dataset["singular_values"] = ("singular", basis.singular_values)
    dataset.attrs.update(
        dynamics="polynomial",
        varying_points=varying,
        usable_modes=rank,
        noise_edge=edge,
    )
    parts = parts_of(fields, basis.scales, added)
    if settings.transform == "log":
        parts = [replace(part, logarithm=not part.lifted) for part in parts]
    elif settings.transform == "auto" and settings.method == "refined" and "run_parameters" not in window.attrs:
        judged = set(observed[:_MOST_JUDGED])
        parts = [replace(part, floor=floor_of(fields[part.name])) if part.name in judged else part for part in parts]
        if positive := [part.name for part in parts if part.floor is not None]:
            findings.append(Finding("positive", {"names": positive[:12]}))
    attach_layout(dataset, parts, window)
    if plan:
        set_json(dataset, components=plan)
    if cleaned.unknown is not None:
        scaled = [cleaned.unknown[name] / basis.scales[name] ** 2 for name in fields]
        if names := [name for name, each in zip(fields, scaled, strict=True) if each.mean() > _POOR_FILL]:
            poor = np.concatenate([each * (each.mean() > _POOR_FILL) for each in scaled])  # the rest is mostly noise
            dataset["fill_variance"] = ("point", poor, {"long_name": "mean square error of the filled-in values"})
            share = np.mean([np.isnan(each.values).mean() for each in fields.values()])
            MESSAGES.record(dataset, Finding("thin_data", {"share": share, "names": names[:6]}))
    if cleaned.seen is not None:
        dataset["sample_seen"] = (("sample", "part"), cleaned.seen)
    if wild := {name: count for name, count in cleaned.outliers.items() if name not in added}:
        set_json(dataset, outliers=wild)
        MESSAGES.record(dataset, Finding("outliers", {"count": sum(wild.values()), "names": list(wild)}))
    if scales is None:
        shown = [f"{name}={size:.3g}" for name, size in list(basis.scales.items())[:12]]
        MESSAGES.record(dataset, Finding("scale", {"scales": shown}))
    elif not scales:
        MESSAGES.record(dataset, Finding("not_scaled"))
    MESSAGES.record(dataset, *findings)
    return stamp(dataset, "basis", settings)
