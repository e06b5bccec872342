"""Series → GPs: the hyperparameters of one GP per series and trajectory."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.gp.blocks import EXACT_UP_TO
from gpopinf.gp.kernel import Hyperparameters
from gpopinf.gp.restarts import fit_with_restarts
from gpopinf.gp.search import Bounds, fit_hyperparameters, white_log_likelihood
from gpopinf.io.files.store import stamp
from gpopinf.io.stored.series import series_only, trajectories_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import tracked
from gpopinf.settings import GPSettings
from gpopinf.stages.messages import record

_FEWEST_TIMES = 3


def fit_gps(series: xr.Dataset, settings: GPSettings) -> xr.Dataset:
    """A series with too few times gets NaN.

    The scan's hyperparameters do for modes that no model would use, and for a study, which only pools its runs' noise.
    """
    dataset = series_only(series)
    trajectories = trajectories_of(dataset)
    polished = 0 if "run_parameters" in dataset.attrs else dataset.attrs.get("usable_modes", dataset.sizes["column"])
    table = np.array(
        [_fit_trajectory(trajectory, polished, settings) for trajectory in tracked("Fitting the GPs", trajectories)]
    )
    for k, name in enumerate([*Hyperparameters._fields, "white_log_likelihood"]):
        dataset[f"gp_{name}"] = (("trajectory", "column"), table[:, :, k])
    if max(len(trajectory.times) for trajectory in trajectories) > EXACT_UP_TO:
        record(dataset, Finding("approximate_gps", {"count": EXACT_UP_TO}))
    return stamp(dataset, "gps", settings)


def _fit_trajectory(trajectory: Trajectory, polished: int, settings: GPSettings) -> Array:
    """(series, 5). Series that were observed at the same times share one search."""
    bounds = Bounds(**settings.gp_bounds.model_dump())
    table = np.full((trajectory.values.shape[1], 5), np.nan)
    sharing: dict[bytes, list[int]] = {}
    for column, observed in enumerate(~np.isnan(trajectory.values.T)):
        sharing.setdefault(observed.tobytes(), []).append(column)
    for columns in sharing.values():
        rows = ~np.isnan(trajectory.values[:, columns[0]])
        times, values = trajectory.times[rows], trajectory.values[rows][:, columns]
        if len(np.unique(times)) < _FEWEST_TIMES:
            continue
        fits = fit_hyperparameters(times, values, bounds, polished)
        if settings.gp_search == "restarts":
            fits[:polished] = [fit_with_restarts(times, y, bounds, settings.seed) for y in values.T[:polished]]
        table[columns] = np.column_stack([fits, white_log_likelihood(values)])
    return table
