"""The stability bound of Algorithm 3, which forecasts apply to their draws too."""

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.forecast.bands import UNSTABLE_SHARE, is_stable
from gpopinf.runtime.arrays import Array

# The error often falls right up to the edge of stability, where any other draw or tolerance would cross it.
# So the search between grid values stays this factor inside the bound, and forecasts may go this factor outside.
CLEARANCE = 1.2


def stability_bound(states: Array, margin: float) -> tuple[Array, Array]:
    """Line 4 of Algorithm 3, for each state i about its mean: |qᵢ − mean ỹᵢ| ≤ φ max|ỹᵢ − mean ỹᵢ|.

    `states`, (rows, r), are those of all the trajectories, and `margin` is φ. Returns the centre and the radius, (r,).
    """
    centre = states.mean(axis=0)
    largest_deviation = np.abs(states - centre).max(axis=0)
    smallest_allowed = 1e-6 * (np.abs(states).max() or 1.0)  # for a state that is constant
    return centre, margin * np.maximum(largest_deviation, smallest_allowed)


def dropped_draws(paths: Array, last_time: float, until: float) -> list[Finding]:
    """The warning or the failure, if too many of the `paths`, (draws, times, r), have left the bound.

    They end at `last_time`, and γ was tuned for stability up to `until`.
    """
    draws = len(paths)
    unstable = int(np.sum(~is_stable(paths)))
    values = {"unstable": unstable, "draws": draws, "until": until}
    is_past_horizon = last_time > until
    if draws - unstable < 2:
        return [Finding("all_unstable_past_horizon" if is_past_horizon else "all_unstable", values)]
    if unstable > UNSTABLE_SHARE * draws:
        return [Finding("dropped_past_horizon" if is_past_horizon else "dropped", values)]
    return []
