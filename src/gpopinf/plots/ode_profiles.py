"""The profile likelihood of each of an ODE's estimates."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec
from scipy.interpolate import PchipInterpolator

from gpopinf.plots import panels
from gpopinf.plots.style import BLUE, literal
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import get_json

LOG_SCALE_RATIO = 30.0  # positive values that span more than this ratio are drawn on a logarithmic scale
_PANELS_PER_ROW = 4
_MOST_PROFILES = 12
_HIGHEST_RISE = 2.0  # the top of the vertical axis, relative to the 95% threshold


def profiles_height(model: xr.Dataset) -> float:
    """The height in inches that `draw_profiles` needs. It is zero for a model that has no profiles."""
    count = min(len(get_json(model, "profiles", {})), _MOST_PROFILES)
    return 1.35 * math.ceil(count / _PANELS_PER_ROW)


def draw_profiles(slot: SubplotSpec, model: xr.Dataset) -> None:
    """Draw each profile's Δχ² relative to its 95% threshold, so that the interval is where the curve is below one."""
    profiles = list(get_json(model, "profiles").items())[:_MOST_PROFILES]
    row_count = math.ceil(len(profiles) / _PANELS_PER_ROW)
    cells = slot.subgridspec(row_count, min(len(profiles), _PANELS_PER_ROW))

    for k, (name, stored_curves) in enumerate(profiles):
        axes = panels.add_axes(cells[k])
        curves = [np.reshape(curve, (-1, 2)) for curve in stored_curves]
        _draw_profile(axes, name, curves)
        axes.set_ylabel("Δχ² / limit" if k % _PANELS_PER_ROW == 0 else "")


def _draw_profile(axes: Axes, name: str, curves: list[Array]) -> None:
    """One estimate's profile. Each of `curves`, (points, 2), holds its values and the relative Δχ² at them."""
    all_values = np.concatenate([curve[:, 0] for curve in curves])
    is_logarithmic = len(all_values) > 0 and 0 < LOG_SCALE_RATIO * all_values.min() < all_values.max()

    for curve in curves:
        values, rises = curve.T
        if len(np.unique(values)) > 1:
            positions = np.log(values) if is_logarithmic else values
            fine_positions, fine_rises = _interpolated(positions, rises)
            fine_values = np.exp(fine_positions) if is_logarithmic else fine_positions
            axes.plot(fine_values, fine_rises, color=BLUE)
        axes.plot(values, rises, ".", color=BLUE, markersize=3)

    axes.axhline(1, color="0.4", linestyle="--", linewidth=0.8, label="95% limit")
    scale = "log" if is_logarithmic else "linear"
    axes.set(xlabel=literal(name), ylim=(-0.05, _HIGHEST_RISE), yticks=[0, 1], xscale=scale)
    if is_logarithmic:
        axes.locator_params("x", numticks=3)
    else:
        axes.locator_params("x", nbins=3)
    axes.minorticks_off()


def _interpolated(positions: Array, rises: Array) -> tuple[Array, Array]:
    """A profile at 200 positions x, and its Δχ² at them.

    PCHIP interpolates the signed root sign(x − x̂) √(Δχ² − min Δχ²), where x̂ is the minimiser, because that is
    linear in x for a Gaussian likelihood.
    """
    least_rise = rises.min()
    knots, first_occurrences = np.unique(positions, return_index=True)
    knot_rises = rises[first_occurrences]
    minimiser = knots[np.argmin(knot_rises)]
    signed_roots = np.sign(knots - minimiser) * np.sqrt(knot_rises - least_rise)

    # Every interval between two knots gets the same share of the positions.
    fractional_indices = np.linspace(0, len(knots) - 1, 200)
    fine_positions = np.interp(fractional_indices, np.arange(len(knots)), knots)
    fine_roots = PchipInterpolator(knots, signed_roots)(fine_positions)
    return fine_positions, least_rise + fine_roots**2
