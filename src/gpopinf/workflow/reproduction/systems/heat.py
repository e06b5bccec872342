"""A forced heat equation with a cubic sink, q_t = μ q_xx − q³ + u, with q(0) = 0 and q(1) = 1."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.integrate import solve_ivp

from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

POINTS = 500
HORIZON = 2.0

# The amplitudes (a, b) of each trajectory's inputs.
TRAINING = [(-2.0, 0.0), (-1.0, -2.0), (0.0, 1.0), (1.0, -1.0), (2.0, 2.0)]
UNSEEN = (1.5, 0.5)

INPUT_NAMES = ["u1", "u2"]


def forcing(a: float, b: float, t: Array | float) -> Array:
    """The inputs u(t) = (a sin 2πt, b sin 4πt), (2, times)."""
    return np.array([a * np.sin(2 * np.pi * t), b * np.sin(4 * np.pi * t)])


def signals() -> list[Signal]:
    """The inputs of the training trajectories, then of the unseen one."""
    times = np.linspace(0, HORIZON, 2001)
    return [Signal(times, forcing(a, b, times).T) for a, b in [*TRAINING, UNSEEN]]


def solve(a: float, b: float, diffusion: float, times: Array, points: int = POINTS) -> xr.Dataset:
    """Solve for q, (times, points), by central differences in space and BDF in time.

        q_t = μ q_xx − q³ + u₁(t) / (1 + 100 (x − ¼)²) + u₂(t) / (1 + 100 (x − ¾)²)

    μ is the `diffusion`, and a and b are the amplitudes of `forcing`.
    """
    x = np.linspace(0, 1, points)
    spacing = x[1]
    initial_state = x * (1 - x) * (6 * (1 - x) ** 2 * np.exp(-x) - 10 * np.exp(x) * np.sin(x / 6)) + x

    # Every term is masked at the boundaries, so that they keep their initial values.
    interior = np.ones(points)
    interior[[0, -1]] = 0
    laplacian = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points)) / spacing**2
    diffusion_matrix = (diffusion * sparse.diags_array(interior) @ laplacian).tocsc()
    input_matrix = interior[:, None] / (1 + 100 * (x[:, None] - [0.25, 0.75]) ** 2)

    def rate(t: float, q: Array) -> Array:
        return diffusion_matrix @ q - interior * q**3 + input_matrix @ forcing(a, b, t)

    def jacobian(_: float, q: Array) -> sparse.csc_array:
        return (diffusion_matrix - sparse.diags_array(3 * interior * q**2)).tocsc()

    solution = solve_ivp(
        rate, (0, times[-1]), initial_state, method="BDF", jac=jacobian, t_eval=times, rtol=1e-7, atol=1e-9
    )
    return xr.Dataset({"q": (("time", "x"), solution.y.T)}, {"time": times, "x": x})


def simulate(diffusion: float) -> list[xr.Dataset]:
    """Solve for the training trajectories, and then the unseen one."""
    return [solve(a, b, diffusion, np.linspace(0, HORIZON, 401)) for a, b in [*TRAINING, UNSEEN]]


def add_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Add Gaussian noise with standard deviation `level` · |q|, except at the first time and at the boundaries."""
    q = clean["q"].values.copy()
    q[1:, 1:-1] *= 1 + level * generator.standard_normal(q[1:, 1:-1].shape)
    return clean.copy(data={"q": q})
