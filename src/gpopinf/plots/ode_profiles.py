"""The profile likelihood of each of an ODE's estimates."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from gpopinf.plots.style import BLUE, literal
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import get_json

WIDE = 30.0  # positive values that span this ratio are drawn in logarithms
_ACROSS, _MOST = 4, 12
_TOP = 2.0  # of the axis, beside the 95% point


def profiles_height(model: xr.Dataset) -> float:
    """In inches; zero for a model that has no profiles."""
    return 1.35 * -(-min(len(get_json(model, "profiles", {})), _MOST) // _ACROSS)


def draw_profiles(slot: Any, model: xr.Dataset) -> None:
    """Δχ² beside its 95% point, so that the interval is where the curve lies under the line at one."""
    profiles = list(get_json(model, "profiles").items())[:_MOST]
    cells = slot.subgridspec(-(-len(profiles) // _ACROSS), min(len(profiles), _ACROSS))
    for k, (name, curves) in enumerate(profiles):
        axes, curves = cells.figure.add_subplot(cells[k]), [np.reshape(curve, (-1, 2)) for curve in curves]
        values = np.concatenate([curve[:, 0] for curve in curves])
        wide = len(values) > 0 and 0 < WIDE * values.min() < values.max()
        for curve in curves:
            if len(np.unique(curve[:, 0])) > 1:
                along, rise = _smoothed(np.log(curve[:, 0]) if wide else curve[:, 0], curve[:, 1])
                axes.plot(np.exp(along) if wide else along, rise, color=BLUE)
            axes.plot(*curve.T, ".", color=BLUE, markersize=3)
        axes.axhline(1, color="0.4", linestyle="--", linewidth=0.8, label="95% limit")
        axes.set(xlabel=literal(name), ylim=(-0.05, _TOP), yticks=[0, 1], xscale="log" if wide else "linear")
        axes.set_ylabel("Δχ² / limit" if k % _ACROSS == 0 else "")
        axes.locator_params("x", **{"numticks" if wide else "nbins": 3})
        axes.minorticks_off()


def _smoothed(values: Array, rises: Array) -> tuple[Array, Array]:
    """Interpolated in the signed root of the rise, in which a Gaussian's profile is straight."""
    values, first = np.unique(values, return_index=True)
    rises, floor = rises[first], rises.min()
    roots = np.sign(values - values[np.argmin(rises)]) * np.sqrt(rises - floor)
    along = np.interp(np.linspace(0, len(values) - 1, 200), np.arange(len(values)), values)
    return along, floor + PchipInterpolator(values, roots)(along) ** 2
