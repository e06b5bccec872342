"""Parametric model and measurements of one run → a model that holds that run's parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.sensors import at_sensors, side_by_side
from gpopinf.core.findings import Finding
from gpopinf.reading.arguments.new_data import listed
from gpopinf.reading.observations.reading import describe_source, reading_like
from gpopinf.reading.observations.sources import expanded
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.update import measured
from gpopinf.settings import ReadSettings
from gpopinf.storage.packing import pack
from gpopinf.storage.store import get_json, set_json
from gpopinf.studies.inversion import Inversion
from gpopinf.studies.messages import MESSAGES
from gpopinf.studies.reading.steady import snapshot


def measurements_of(model: xr.Dataset, sources: Sequence[Any], reading: ReadSettings) -> Array:
    """(m, 3): each one's time, its point among the model's n, and its scaled, centred value."""
    sources, label = expanded(sources), describe_source(sources[0])
    if reading.dt:
        raise InputError("the measurements need times of their own, on the clock of the study's runs. Leave out --dt.")
    if "steady" in model.attrs:
        pieces = [_steady(model, each, reading) for each in sources]
        points, values = side_by_side([at_sensors(model, each, label) for each in pieces])
        times = np.zeros(len(values))
    else:
        times, points, values = measured(model, [sources] if reading.join else [[each] for each in sources], reading)
    rows, columns = np.nonzero(np.isfinite(values))
    if not len(rows):
        raise InputError(f"{label} has no values at points that the model knows.")
    return np.column_stack([times[rows], points[columns], values[rows, columns]])


def _steady(model: xr.Dataset, source: Any, reading: ReadSettings) -> xr.Dataset:
    if isinstance(source, dict) and all(np.ndim(value) == 0 for value in source.values()):
        return xr.Dataset(source).expand_dims(time=[0.0])
    options = reading_like(model, source, reading)
    if run := snapshot(source, options):
        return run.piece
    raise InputError(
        f"the model's runs are steady, so {describe_source(source)} must hold one set of values, without times."
    )


def with_inversion(
    model: xr.Dataset, names: list[str], latest: Array, inversion: Inversion, findings: list[Finding]
) -> xr.Dataset:
    """`model`, with the estimates from all the measurements so far, of which `latest` are new."""
    updated, sample = pack(model.copy(), "inversion", inversion), inversion.sample
    columns = sample.mean(axis=0), sample.std(axis=0), *np.quantile(sample, [0.025, 0.975], axis=0)
    rows = [dict(zip(("mean", "sd", "lower", "upper"), row, strict=True)) for row in zip(*columns, strict=True)]
    contradicts = any(each.code == "contradicted" for each in findings)
    of_the_fit = get_json(model, "warnings_before_update", get_json(model, "warnings"))
    set_json(
        updated,
        parameters=dict(zip(names, rows, strict=True)),
        correlations=np.atleast_2d(np.corrcoef(sample.T)),
        updates=listed(model, np.unique(latest[:, 0]), len(latest), contradicts),
        warnings=of_the_fit,
        warnings_before_update=of_the_fit,
    )
    MESSAGES.record(updated, *findings)
    return updated
