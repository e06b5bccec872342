"""The simulation of the SEIRD epidemic. Its parameters are estimated from the equations in config.yaml."""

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
    """The time derivative of (S, E, I, R, D)."""
    susceptible, exposed, infected = state[:3]
    beta, delta, recovery, mortality = PARAMETERS.values()
    infection = beta * susceptible * infected
    onset = delta * exposed
    return [
        -infection,
        infection - onset,
        onset - (recovery + mortality) * infected,
        recovery * infected,
        mortality * infected,
    ]


def simulate() -> list[xr.Dataset]:
    """Solve for the system's one trajectory, at every day."""
    days = np.arange(HORIZON + 1.0)
    solution = solve_ivp(rate, (0, HORIZON), INITIAL, t_eval=days, rtol=1e-10, atol=1e-13)
    variables = {name: ("time", values) for name, values in zip(STATES, solution.y, strict=True)}
    return [xr.Dataset(variables, {"time": days})]


def add_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Replace each value y by a draw from N(y, (`level` · y)²), truncated to [0, 1]. Zeros stay zero."""
    values = np.array([clean[name].values for name in STATES])
    noise_sd = level * values

    # Inverse transform sampling, between the normal distribution function's values at 0 and at 1.
    with np.errstate(divide="ignore", invalid="ignore"):
        cdf_at_zero = ndtr(-values / noise_sd)
        cdf_at_one = ndtr((1 - values) / noise_sd)
        probabilities = cdf_at_zero + (cdf_at_one - cdf_at_zero) * generator.random(values.shape)
        draws = values + noise_sd * ndtri(probabilities)
    noisy = np.where(noise_sd > 0, draws, values)
    return clean.copy(data=dict(zip(STATES, noisy, strict=True)))
