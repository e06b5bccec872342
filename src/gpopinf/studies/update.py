"""The input and output of a study's `update`: it reads one run's measurements, and stores the estimated parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.sensors import at_sensors, join_along_time
from gpopinf.core.findings import Finding
from gpopinf.reading.arguments.new_data import updates_with_entry
from gpopinf.reading.observations.reading import describe_source, inherit_read_settings
from gpopinf.reading.observations.sources import expanded
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.update import read_measurements
from gpopinf.settings import ReadSettings
from gpopinf.storage.packing import pack
from gpopinf.storage.store import get_json, set_json
from gpopinf.studies.inversion import Inversion
from gpopinf.studies.messages import MESSAGES
from gpopinf.studies.reading.steady import snapshot


def measurements_of(model: xr.Dataset, sources: Sequence[Any], reading: ReadSettings) -> Array:
    """Read the measurements as rows, (m, 3): a time, an index among the model's points, and a scaled, centred value."""
    files = expanded(sources)
    label = describe_source(sources[0])
    if reading.dt:
        raise InputError("the measurements need times of their own, on the clock of the study's runs. Leave out --dt.")

    if "steady" in model.attrs:
        snapshots = [_steady_snapshot(model, source, reading) for source in files]
        points, values = join_along_time([at_sensors(model, piece, label) for piece in snapshots])
        times = np.zeros(len(values))
    else:
        groups = [files] if reading.join else [[source] for source in files]
        times, points, values = read_measurements(model, groups, reading)

    rows, columns = np.nonzero(np.isfinite(values))
    if not len(rows):
        raise InputError(f"{label} has no values at points that the model knows.")
    return np.column_stack([times[rows], points[columns], values[rows, columns]])


def _steady_snapshot(model: xr.Dataset, source: Any, reading: ReadSettings) -> xr.Dataset:
    """The one set of values in `source`, at time zero."""
    if isinstance(source, dict) and all(np.ndim(value) == 0 for value in source.values()):
        return xr.Dataset(source).expand_dims(time=[0.0])
    if run := snapshot(source, inherit_read_settings(model, source, reading)):
        return run.piece
    raise InputError(
        f"the model's runs are steady, so {describe_source(source)} must hold one set of values, without times."
    )


def with_inversion(
    model: xr.Dataset, names: list[str], latest: Array, inversion: Inversion, findings: list[Finding]
) -> xr.Dataset:
    """A copy of `model` with the estimates from all the measurements so far, of which `latest` are new."""
    updated = pack(model.copy(), "inversion", inversion)

    sample = inversion.sample
    means = sample.mean(axis=0)
    sds = sample.std(axis=0)
    lowers, uppers = np.quantile(sample, [0.025, 0.975], axis=0)
    estimates = {}
    for name, mean, sd, lower, upper in zip(names, means, sds, lowers, uppers, strict=True):
        estimates[name] = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}

    # The warnings of this update replace those of any earlier one.
    fit_warnings = get_json(model, "warnings_before_update", get_json(model, "warnings"))
    contradicts = any(finding.code == "contradicted" for finding in findings)
    set_json(
        updated,
        parameters=estimates,
        correlations=np.atleast_2d(np.corrcoef(sample.T)),
        updates=updates_with_entry(model, np.unique(latest[:, 0]), len(latest), contradicts),
        warnings=fit_warnings,
        warnings_before_update=fit_warnings,
    )
    MESSAGES.record(updated, *findings)
    return updated
