"""The paper's bound on a draw."""

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.forecast.bands import UNSTABLE_SHARE, is_stable
from gpopinf.runtime.arrays import Array

# The error often falls right up to the edge of stability, where any other draw or tolerance would cross it.
# So the search between grid values keeps this factor inside the bound, and forecasts allow it outside.
CLEARANCE = 1.2


def stability_bound(states: Array, margin: float) -> tuple[Array, Array]:
    """The centre and radius of |q − mean| ≤ φ max|ỹ − mean|, per state, over the states of all the trajectories."""
    centre = states.mean(axis=0)
    reach = np.abs(states - centre).max(axis=0)
    return centre, margin * np.maximum(reach, 1e-6 * (np.abs(states).max() or 1.0))


def dropped_draws(paths: Array, last: float, until: float) -> list[Finding]:
    """What to say of (draws, times, r) paths up to the time `last`, whose γ kept others stable up to `until`."""
    unstable = int(np.sum(~is_stable(paths)))
    values = {"unstable": unstable, "draws": len(paths), "until": until}
    if len(paths) - unstable < 2:
        return [Finding("all_unstable_past_horizon" if last > until else "all_unstable", values)]
    code = "dropped_past_horizon" if last > until else "dropped"
    return [Finding(code, values)] if unstable > UNSTABLE_SHARE * len(paths) else []
