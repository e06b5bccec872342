"""Panels that set an experiment's forecast beside the truth of its simulation."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gpopinf.basis.sensors import scaled_state
from gpopinf.plots import panels
from gpopinf.plots.style import TRUTH
from gpopinf.reading.observations.observations import trajectory, trajectory_count
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.runtime.arrays import Array
from gpopinf.workflow.run import Run


def true_trajectory(run: Run, index: int = 0) -> xr.Dataset:
    """The truth up to the horizon."""
    whole = trajectory(run.truth, index)
    return whole.isel(time=whole["time"].values <= run.model.attrs["until"] * (1 + 1e-9)).compute()


def true_coordinates(run: Run, index: int = 0) -> tuple[Array, Array]:
    """The times, and the truth in the model's POD coordinates, (times, r)."""
    truth = true_trajectory(run, index)
    return truth["time"].values, scaled_state(run.model, truth, "the truth") @ run.model["basis"].values.T


def reduced_panels(run: Run, column: list[Axes], forecast: xr.Dataset, index: int = 0) -> None:
    """The leading modes, one to a panel."""
    (times, truth), draws, series = (
        true_coordinates(run, index),
        panels.stable_draws(forecast),
        trajectories_of(run.model),
    )
    for mode, axes in enumerate(column[: truth.shape[1]]):
        axes.plot(times, truth[:, mode], **TRUTH)
        if index < len(series):
            panels.observed(axes, series[index].times, series[index].values[:, mode])
        panels.mode_band(axes, forecast["time"].values, draws[:, :, mode], forecast.attrs["level"])
        panels.training_end(axes, series[0].times[-1])
        axes.set_ylabel(panels.mode_label(mode))


def point_panel(run: Run, axes: Axes, forecast: xr.Dataset, name: str, x: float | None, index: int = 0) -> None:
    """One variable at the grid point nearest to `x`; an ODE's state has none."""
    truth = trajectory(run.truth, index)
    where = {} if x is None else {"x": int(np.abs(truth["x"].values - x).argmin())}
    axes.plot(truth["time"], truth[name].isel(where), **TRUTH)
    if index < trajectory_count(run.observations):
        data = trajectory(run.observations, index)
        panels.observed(axes, data["time"].values, data[name].isel(where).values)
    panels.variable_band(axes, forecast, name, **where)
    panels.training_end(axes, float(run.model["sample_time"].max()))
    axes.set_xlim(0, float(forecast["time"].max()))
