"""A forced heat equation with a cubic sink, q_t = μ q_xx − q³ + u, with q(0) = 0 and q(1) = 1."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.integrate import solve_ivp

from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

POINTS, HORIZON = 500, 2.0
TRAINING = [(-2.0, 0.0), (-1.0, -2.0), (0.0, 1.0), (1.0, -1.0), (2.0, 2.0)]
UNSEEN = (1.5, 0.5)
INPUT_NAMES = ["u1", "u2"]


def forcing(a: float, b: float, t: Array | float) -> Array:
    """u(t) = (a sin 2πt, b sin 4πt), (2, times)."""
    return np.array([a * np.sin(2 * np.pi * t), b * np.sin(4 * np.pi * t)])


def signals() -> list[Signal]:
    """The inputs of the training trajectories, then of the unseen one."""
    times = np.linspace(0, HORIZON, 2001)
    return [Signal(times, forcing(a, b, times).T) for a, b in [*TRAINING, UNSEEN]]


def solve(a: float, b: float, diffusion: float, times: Array, points: int = POINTS) -> xr.Dataset:
    """q, (times, points), by central differences."""
    x = np.linspace(0, 1, points)
    inside = np.ones(points)
    inside[[0, -1]] = 0  # the ends do not move
    laplacian = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points)) / x[1] ** 2
    linear = (diffusion * sparse.diags_array(inside) @ laplacian).tocsc()
    shapes = inside[:, None] / (1 + 100 * (x[:, None] - [0.25, 0.75]) ** 2)
    start = x * (1 - x) * (6 * (1 - x) ** 2 * np.exp(-x) - 10 * np.exp(x) * np.sin(x / 6)) + x
    solution = solve_ivp(
        lambda t, q: linear @ q - inside * q**3 + shapes @ forcing(a, b, t),
        (0, times[-1]),
        start,
        method="BDF",
        jac=lambda _, q: (linear - sparse.diags_array(3 * inside * q**2)).tocsc(),
        t_eval=times,
        rtol=1e-7,
        atol=1e-9,
    )
    return xr.Dataset({"q": (("time", "x"), solution.y.T)}, {"time": times, "x": x})


def simulate(diffusion: float) -> list[xr.Dataset]:
    """The training trajectories, then the unseen one."""
    return [solve(a, b, diffusion, np.linspace(0, HORIZON, 401)) for a, b in [*TRAINING, UNSEEN]]


def add_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Noise in proportion to the state, except at the first time and at the ends."""
    q = clean["q"].values.copy()
    q[1:, 1:-1] *= 1 + level * generator.standard_normal(q[1:, 1:-1].shape)
    return clean.copy(data={"q": q})
