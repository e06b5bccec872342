"""One run of a system, as the wings see it."""

from dataclasses import dataclass

from gpopinf.arrays import Array
from gpopinf.dynamics.signal import Signal


@dataclass(frozen=True)
class Trajectory:
    """Observations y(t) of r series, and the inputs u(t) that drove them."""

    times: Array  # (m,), sorted
    values: Array  # (m, r), NaN where not observed
    inputs: Signal
