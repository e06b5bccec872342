"""Observations → basis: lift, scale, and compress by POD."""

import numpy as np
import xarray as xr

from gpopinf import limits
from gpopinf.core.findings import Finding
from gpopinf.errors import InputError
from gpopinf.io.components import plan_parts, taken_apart
from gpopinf.io.layout import attach_layout, parts_of
from gpopinf.io.names import select
from gpopinf.io.observations import TRAJECTORY, training_window, variable_names
from gpopinf.io.series import series_dataset
from gpopinf.io.store import set_json, stamp
from gpopinf.progress import report
from gpopinf.rom.basis.lifting import lift
from gpopinf.rom.basis.pod import compute_pod, noise_edge
from gpopinf.rom.basis.rank import HIGHEST_AUTOMATIC
from gpopinf.settings import ReduceSettings
from gpopinf.stages.messages import record
from gpopinf.stages.rom.cleaning import Cleaned, clean

# More modes are kept than a model uses: the bands need to know what it leaves out.
_STORED_MODES = 40
_STORED_VALUES = 32_000_000
_SPARE_MODES = 4


def _field(window: xr.Dataset, name: str) -> xr.DataArray:
    """Indexing a Dataset visits all of its variables, which for thousands of columns would be quadratic."""
    variable = window.variables[name]
    return window[name] if variable.ndim > 1 else xr.DataArray(variable)


def reduce(observations: xr.Dataset, settings: ReduceSettings) -> xr.Dataset:
    """The stored modes, and the training window's coordinates in them."""
    report("Computing the POD basis")
    window = training_window(observations, settings.train_until)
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
    fields = taken_apart(fields, plan)
    times, cleaned = window["time"].values, Cleaned(fields, {}, None)
    if settings.method == "refined":
        cleaned = clean(fields, times, window[TRAJECTORY].values, settings.outliers == "keep")
    points = sum(field.size for field in fields.values()) // len(times)
    rank = max(HIGHEST_AUTOMATIC, 0 if settings.rank == "auto" else settings.rank)
    if min(rank, len(times)) * points > limits.ARRAY_VALUES:
        raise InputError(f"{rank} modes of {points:,} points exceed the limit of {limits.ARRAY_VALUES:,} values.")
    count = max(rank + _SPARE_MODES, min(_STORED_MODES, _STORED_VALUES // points))
    arrays = {name: field.variable.transpose("time", ...).data for name, field in cleaned.fields.items()}
    basis = compute_pod(arrays, times, window[TRAJECTORY].values, scales, count)

    dataset = series_dataset(basis.coordinates, window)
    dataset["basis"] = (("column", "point"), basis.modes, {"long_name": "POD modes of the scaled variables"})
    dataset["mean"] = ("point", basis.mean, {"long_name": "time mean of the scaled variables"})
    dataset["point_variance"] = ("point", basis.variance, {"long_name": "variance in time"})
    dataset["leftover_variance"] = ("point", basis.leftover, {"long_name": "variance outside the stored modes"})
    dataset["singular_values"] = ("singular", basis.singular_values)
    varying = int(np.count_nonzero(basis.variance))
    dataset.attrs.update(
        dynamics="polynomial",
        varying_points=varying,
        usable_modes=rank,
        noise_edge=noise_edge(basis.singular_values, len(times), varying),
    )
    attach_layout(dataset, parts_of(fields, basis.scales, added), window)
    if plan:
        set_json(dataset, components=plan)
    if cleaned.seen is not None:
        dataset["sample_seen"] = (("sample", "part"), cleaned.seen)
    if wild := {name: count for name, count in cleaned.outliers.items() if name not in added}:
        set_json(dataset, outliers=wild)
        record(dataset, Finding("outliers", {"count": sum(wild.values()), "names": list(wild)}))
    if scales is None:
        shown = [f"{name}={size:.3g}" for name, size in list(basis.scales.items())[:12]]
        record(dataset, Finding("scale", {"scales": shown}))
    elif not scales:
        record(dataset, Finding("not_scaled"))
    return stamp(dataset, "basis", settings)
