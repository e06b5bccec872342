"""The SEIRD epidemic. This simulates it; its estimation is `estimate` on the equations in config.yaml."""

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.special import ndtr, ndtri

from gpopinf.runtime.arrays import Array

STATES = "SEIRD"
INITIAL = [0.994, 0.005, 0.001, 0.0, 0.0]
# The paper's β, δ, (1 − α)γ and αρ.
PARAMETERS = {"beta": 0.25, "delta": 0.1, "recovery": 0.095, "mortality": 0.0025}
HORIZON = 199


def rate(_: float, state: Array) -> list[float]:
    """d(S, E, I, R, D)/dt."""
    susceptible, exposed, infected = state[:3]
    beta, delta, recovery, mortality = PARAMETERS.values()
    infection, onset = beta * susceptible * infected, delta * exposed
    return [
        -infection,
        infection - onset,
        onset - (recovery + mortality) * infected,
        recovery * infected,
        mortality * infected,
    ]


def simulate() -> list[xr.Dataset]:
    """The one trajectory, day by day."""
    days = np.arange(HORIZON + 1.0)
    solution = solve_ivp(rate, (0, HORIZON), INITIAL, t_eval=days, rtol=1e-10, atol=1e-13)
    return [xr.Dataset({name: ("time", row) for name, row in zip(STATES, solution.y, strict=True)}, {"time": days})]


def add_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Normal noise with standard deviation level · y, truncated to [0, 1]. Zeros stay zero."""
    values = np.array([clean[name].values for name in STATES])
    spread = level * values
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = ndtr(-values / spread), ndtr((1 - values) / spread)
        noisy = values + spread * ndtri(low + (high - low) * generator.random(values.shape))
    return clean.copy(data=dict(zip(STATES, np.where(spread > 0, noisy, values), strict=True)))
