"""The compressible Euler equations on a periodic line, by upwind differences."""

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from gpopinf.runtime.arrays import Array

HEAT_RATIO = 1.4
LENGTH, POINTS, HORIZON = 2.0, 200, 0.15
NODES = np.array([0, 2 / 3, 4 / 3])
NODE_DENSITY, NODE_VELOCITY, PRESSURE = np.array([22.0, 20.0, 24.0]), np.array([95.0, 105.0, 100.0]), 1e5
_UNITS = {"v": "m/s", "p": "Pa", "zeta": "m3/kg"}


def to_conserved(v: Array, p: Array, zeta: Array) -> Array:
    """(ρ, ρv, ρe), stacked on a new first axis."""
    return np.array([1 / zeta, v / zeta, p / (HEAT_RATIO - 1) + 0.5 * v**2 / zeta])


def from_conserved(conserved: Array) -> Array:
    """(v, p, ζ = 1/ρ), in which the equations are quadratic."""
    density, momentum, energy = conserved
    return np.array([momentum / density, (HEAT_RATIO - 1) * (energy - 0.5 * momentum**2 / density), 1 / density])


def rate(_: float, state: Array) -> Array:
    """−∂F/∂x of the conserved variables, (3 · points,)."""
    conserved = state.reshape(3, -1)
    v, p, _zeta = from_conserved(conserved)
    flux = np.array([conserved[1], conserved[1] * v + p, (conserved[2] + p) * v])
    return (-(flux - np.roll(flux, 1, axis=1)) * (flux.shape[1] / LENGTH)).ravel()


def simulate() -> list[xr.Dataset]:
    """The one trajectory, in v, p and ζ."""
    x, times = np.linspace(0, LENGTH, POINTS, endpoint=False), np.linspace(0, HORIZON, 1201)
    density, velocity = (
        CubicSpline([*NODES, LENGTH], [*values, values[0]], bc_type="periodic")(x)
        for values in (NODE_DENSITY, NODE_VELOCITY)
    )
    start = to_conserved(velocity, np.full(POINTS, PRESSURE), 1 / density).ravel()
    solution = solve_ivp(rate, (0, HORIZON), start, t_eval=times, rtol=1e-7, atol=1e-9)
    fields = from_conserved(solution.y.reshape(3, POINTS, -1))
    variables = {
        name: (("time", "x"), field.T, {"units": units})
        for (name, units), field in zip(_UNITS.items(), fields, strict=True)
    }
    return [xr.Dataset(variables, {"time": times, "x": ("x", x, {"units": "m"})})]


def add_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Noise on the conserved variables, in proportion to each one's range. The first snapshot has none."""
    conserved = to_conserved(*(clean[name].values for name in _UNITS))
    noise = level * np.ptp(conserved, axis=(1, 2), keepdims=True) * generator.standard_normal(conserved.shape)
    noise[:, 0] = 0
    return clean.copy(data=dict(zip(_UNITS, from_conserved(conserved + noise), strict=True)))
