"""The figures of `gpopinf plot`, for use from Python."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from gpopinf.plots.files import draw_file
from gpopinf.plots.style import styled
from gpopinf.reading.observations.observations import read_observations
from gpopinf.runtime.threads import serial_blas
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import check_format, kind_of


def plot(dataset: Any, data: Any = None, variables: Any = None) -> Figure:
    """The figure of `gpopinf plot`: of a model, a forecast, the answers of `explore`, or data as `fit` takes them.

    `data` is drawn over a forecast, and `variables` chooses some of its names. Save it with its `savefig`.
    """
    reading = ReadSettings.parse({"variables": variables})
    dataset = getattr(dataset, "model_", dataset)  # a fitted estimator stands for its model
    if isinstance(dataset, xr.Dataset) and kind_of(dataset):
        check_format(dataset, "this Dataset")
    else:
        dataset = read_observations([dataset], reading)

    with styled(), serial_blas():
        return draw_file(dataset, data, reading)
