"""Families of systems with parameters. Each gives its true solution, (times, points), at any of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.stats import qmc

X = np.linspace(0, 1, 66)[1:-1]
_SINES = np.sin(np.pi * np.outer(np.arange(1, 9), X))
NOISE, TIMES, AHEAD = 0.05, 40, 1.5


@dataclass(frozen=True)
class Family:
    """`runs` of them are observed up to `span`."""

    solve: Callable[..., np.ndarray]
    ranges: dict[str, tuple[float, float]]
    span: float
    runs: int
    note: str

    def points(self, shares: np.ndarray) -> list[dict[str, float]]:
        """The parameters at these shares, (n, p), of their ranges."""
        low, high = np.array(list(self.ranges.values())).T
        return [dict(zip(self.ranges, row.tolist(), strict=True)) for row in low + shares * (high - low)]

    def design(self, seed: int) -> list[dict[str, float]]:
        """Even steps of one parameter, or a Latin hypercube of several that reaches the ends of each range."""
        order = qmc.LatinHypercube(len(self.ranges), optimization="random-cd", rng=seed).random(self.runs)
        return self.points(order.argsort(axis=0).argsort(axis=0) / (self.runs - 1))

    def unseen(self, count: int = 6) -> list[dict[str, float]]:
        """Points within the ranges, for testing."""
        return self.points(0.07 + 0.86 * qmc.Halton(len(self.ranges), scramble=False).random(count + 2)[2:])

    def observe(self, point: dict[str, float], generator: np.random.Generator) -> xr.Dataset:
        """A run, with noise of 5% of its standard deviation."""
        times = np.linspace(0, self.span, TIMES)
        truth = self.solve(times, **point)
        noisy = truth + NOISE * truth.std() * generator.standard_normal(truth.shape)
        return xr.Dataset({"u": (("time", "x"), noisy)}, {"time": times})


def _solved(slope: Callable[[np.ndarray], np.ndarray], start: np.ndarray, times: np.ndarray) -> np.ndarray:
    return solve_ivp(lambda t, y: slope(y), (0, times[-1]), start, "LSODA", times, rtol=1e-8, atol=1e-10).y.T


def _heat(times, kappa, source):
    k, start = np.arange(1, 9), np.array([1, -0.8, 0.6, 0.3, 0, 0, 0, 0])
    rates = kappa * (np.pi * k) ** 2
    steady = source * np.sin(0.7 * np.pi * k) / k / rates
    return (steady + (start - steady) * np.exp(-np.outer(times, rates))) @ _SINES


def _advection(times, speed):
    k = np.arange(1, 4)[:, None, None]
    waves = np.exp(-0.04 * k**2 * times[:, None]) * np.cos(2 * np.pi * k * (X - speed * times[:, None]) + k) / k
    return waves.sum(axis=0)


def _burgers(times, Re):
    def slope(u):
        left, right = np.append(0, u[:-1]), np.append(u[1:], 0)
        return (left - 2 * u + right) / (Re * X[0] ** 2) - (right**2 - left**2) / (4 * X[0])

    return _solved(slope, 0.6 * _SINES[0] + 0.5 * _SINES[1], times)


def _reaction(times, growth, height):
    def slope(u):
        return 0.02 * (np.append(0, u[:-1]) - 2 * u + np.append(u[1:], 0)) / X[0] ** 2 + growth * u * (1 - u)

    return _solved(slope, height * np.exp(-(((X - 0.35) / 0.15) ** 2)), times)


def _string(times, tension):
    k = np.arange(1, 4)
    return (np.exp(-0.06 * np.outer(times, k)) * np.cos(np.outer(times, np.sqrt(tension) * k)) / k**1.5) @ _SINES[:3]


def _oscillator(times, mu):
    return _solved(lambda y: np.array([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]), np.array([1.0, 0]), times)


def _predators(times, birth, prey):
    def slope(y):
        return np.array([birth * y[0] - y[0] * y[1], y[0] * y[1] - y[1]])

    return _solved(slope, np.array([prey, 0.7]), times)


def _pendulum(times, angle):
    return _solved(lambda y: np.array([y[1], -np.sin(y[0]) - 0.1 * y[1]]), np.array([angle, 0]), times)[:, :1]


FAMILIES = {
    "heat": Family(_heat, {"kappa": (0.02, 0.06), "source": (0.2, 1.0)}, 2.0, 8, "affine"),
    "advection": Family(_advection, {"speed": (0.4, 0.7)}, 2.0, 6, "affine"),
    "Burgers": Family(_burgers, {"Re": (8, 60)}, 1.0, 7, "enters as 1/Re"),
    "reaction": Family(_reaction, {"growth": (1.0, 2.5), "height": (0.3, 0.9)}, 2.0, 9, "sets the start"),
    "string": Family(_string, {"tension": (2.0, 5.0)}, 8.0, 7, "hidden velocity, enters as a root"),
    "van der Pol": Family(_oscillator, {"mu": (0.3, 1.5)}, 12.0, 6, "cubic, two columns"),
    "predators": Family(_predators, {"birth": (0.8, 1.3), "prey": (1.2, 2.0)}, 10.0, 9, "sets the start, two columns"),
    "pendulum": Family(_pendulum, {"angle": (0.5, 2.8)}, 15.0, 7, "sets the start and the period, hidden velocity"),
}
