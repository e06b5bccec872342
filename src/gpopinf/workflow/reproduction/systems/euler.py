"""The compressible Euler equations on a periodic line, by upwind differences."""

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from gpopinf.runtime.arrays import Array

HEAT_RATIO = 1.4  # γ, the ratio of the specific heats
LENGTH = 2.0
POINTS = 200
HORIZON = 0.15

# The initial density and velocity are periodic splines through these nodes. The initial pressure is uniform.
NODES = np.array([0, 2 / 3, 4 / 3])
NODE_DENSITY = np.array([22.0, 20.0, 24.0])
NODE_VELOCITY = np.array([95.0, 105.0, 100.0])
PRESSURE = 1e5

_UNITS = {"v": "m/s", "p": "Pa", "zeta": "m3/kg"}


def to_conserved(v: Array, p: Array, zeta: Array) -> Array:
    """(ρ, ρv, ρe) from the velocity v, the pressure p and the specific volume ζ = 1/ρ, stacked on a new first axis.

    The total energy of an ideal gas is ρe = p / (γ − 1) + ρv² / 2.
    """
    density = 1 / zeta
    momentum = v / zeta
    energy = p / (HEAT_RATIO - 1) + 0.5 * v**2 / zeta
    return np.array([density, momentum, energy])


def from_conserved(conserved: Array) -> Array:
    """(v, p, ζ), in which the equations are quadratic. This is the inverse of `to_conserved`."""
    density, momentum, energy = conserved
    velocity = momentum / density
    pressure = (HEAT_RATIO - 1) * (energy - 0.5 * momentum**2 / density)
    return np.array([velocity, pressure, 1 / density])


def rate(_: float, state: Array) -> Array:
    """The time derivative −∂F/∂x of the conserved variables, (3 · points,), where F = (ρv, ρv² + p, (ρe + p) v)."""
    conserved = state.reshape(3, -1)
    _density, momentum, energy = conserved
    v, p, _zeta = from_conserved(conserved)
    flux = np.array([momentum, momentum * v + p, (energy + p) * v])

    backward_difference = flux - np.roll(flux, 1, axis=1)
    inverse_spacing = flux.shape[1] / LENGTH
    return (-backward_difference * inverse_spacing).ravel()


def simulate() -> list[xr.Dataset]:
    """Solve for the system's one trajectory, in v, p and ζ."""
    x = np.linspace(0, LENGTH, POINTS, endpoint=False)
    density = _periodic_spline(NODE_DENSITY, x)
    velocity = _periodic_spline(NODE_VELOCITY, x)
    initial_state = to_conserved(velocity, np.full(POINTS, PRESSURE), 1 / density).ravel()

    times = np.linspace(0, HORIZON, 1201)
    solution = solve_ivp(rate, (0, HORIZON), initial_state, t_eval=times, rtol=1e-7, atol=1e-9)
    fields = from_conserved(solution.y.reshape(3, POINTS, -1))

    variables = {}
    for (name, units), field in zip(_UNITS.items(), fields, strict=True):
        variables[name] = (("time", "x"), field.T, {"units": units})
    return [xr.Dataset(variables, {"time": times, "x": ("x", x, {"units": "m"})})]


def _periodic_spline(node_values: Array, x: Array) -> Array:
    """The periodic cubic spline that has these values at NODES, evaluated at x."""
    spline = CubicSpline([*NODES, LENGTH], [*node_values, node_values[0]], bc_type="periodic")
    return spline(x)


def add_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Add Gaussian noise to the conserved variables, with a standard deviation of `level` times each one's range.

    The first snapshot has no noise.
    """
    conserved = to_conserved(clean["v"].values, clean["p"].values, clean["zeta"].values)  # (3, times, points)
    noise_sd = level * np.ptp(conserved, axis=(1, 2), keepdims=True)
    noise = noise_sd * generator.standard_normal(conserved.shape)
    noise[:, 0] = 0
    noisy_fields = from_conserved(conserved + noise)
    return clean.copy(data=dict(zip(_UNITS, noisy_fields, strict=True)))
