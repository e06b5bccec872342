"""Panels that compare an experiment's forecast with the truth of its simulation."""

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
    """One trajectory of the truth, up to the model's horizon."""
    truth = trajectory(run.truth, index)
    within_horizon = truth["time"].values <= run.model.attrs["until"] * (1 + 1e-9)
    return truth.isel(time=within_horizon).compute()


def true_coordinates(run: Run, index: int = 0) -> tuple[Array, Array]:
    """The times, and the truth in the model's POD coordinates, (times, r)."""
    truth = true_trajectory(run, index)
    states = scaled_state(run.model, truth, "the truth")
    return truth["time"].values, states @ run.model["basis"].values.T


def reduced_panels(run: Run, column: list[Axes], forecast: xr.Dataset, index: int = 0) -> None:
    """Plot the truth, the data and the forecast of trajectory `index`, with a panel for each leading mode."""
    times, truth = true_coordinates(run, index)
    draws = panels.stable_draws(forecast)
    training = trajectories_of(run.model)

    for mode, axes in enumerate(column[: truth.shape[1]]):
        axes.plot(times, truth[:, mode], **TRUTH)
        if index < len(training):  # an unseen trajectory has no data
            panels.draw_observations(axes, training[index].times, training[index].values[:, mode])
        panels.mode_band(axes, forecast["time"].values, draws[:, :, mode], forecast.attrs["level"])
        panels.training_end(axes, training[0].times[-1])
        axes.set_ylabel(panels.mode_label(mode))


def point_panel(run: Run, axes: Axes, forecast: xr.Dataset, name: str, x: float | None, index: int = 0) -> None:
    """Plot the truth, the data and the forecast of one variable of trajectory `index`, at the grid point nearest `x`.

    For the state of an ODE, which has no grid, `x` is None.
    """
    truth = trajectory(run.truth, index)
    grid_point = {}
    if x is not None:
        grid_point["x"] = int(np.abs(truth["x"].values - x).argmin())

    axes.plot(truth["time"], truth[name].isel(grid_point), **TRUTH)
    if index < trajectory_count(run.observations):  # an unseen trajectory has no data
        data = trajectory(run.observations, index)
        panels.draw_observations(axes, data["time"].values, data[name].isel(grid_point).values)
    panels.variable_band(axes, forecast, name, **grid_point)
    panels.training_end(axes, float(run.model["sample_time"].max()))
    axes.set_xlim(0, float(forecast["time"].max()))
