"""Problems for parameter studies, without noise. Each solves many cases at once, as (cases, times, points)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

_TIMES = 25


@dataclass(frozen=True)
class Problem:
    """`solve` takes the times, the points x, and a column for each parameter."""

    solve: Callable[..., np.ndarray]
    ranges: dict[str, tuple[float, float]]
    runs: int
    span: float
    points: int

    @property
    def times(self) -> np.ndarray:
        """Of a run."""
        return np.linspace(0, self.span, _TIMES)

    def table(self, shares: np.ndarray) -> pd.DataFrame:
        """The parameters at these shares, (n, p), of their ranges."""
        low, high = np.array(list(self.ranges.values())).T
        return pd.DataFrame(low + shares * (high - low), columns=list(self.ranges))

    def design(self, seed: int, runs: int | None = None) -> pd.DataFrame:
        """A plain Latin hypercube."""
        return self.table(qmc.LatinHypercube(len(self.ranges), rng=seed).random(runs or self.runs))

    def fields(self, cases: pd.DataFrame, points: int | None = None) -> np.ndarray:
        """On `points` cells, or the problem's own."""
        x = (np.arange(points or self.points) + 0.5) / (points or self.points)
        return self.solve(self.times, x, **{name: cases[name].to_numpy()[:, None] for name in self.ranges})

    def datasets(self, cases: pd.DataFrame, points: int | None = None) -> list[xr.Dataset]:
        """As a simulator would write them."""
        fields = self.fields(cases, points)
        coords = {"time": self.times, "x": (np.arange(fields.shape[2]) + 0.5) / fields.shape[2]}
        return [xr.Dataset({"T": (("time", "x"), each)}, coords) for each in fields]


def within(design: pd.DataFrame, count: int, seed: int) -> pd.DataFrame:
    """Random cases within the ranges that a design reaches."""
    shares = np.random.default_rng(seed).random((count, design.shape[1]))
    return pd.DataFrame(qmc.scale(shares, design.min(), design.max()), columns=design.columns)


def _marched(slope: Callable[[float, np.ndarray], np.ndarray], state: np.ndarray, times: np.ndarray, steps: int):
    """By the midpoint rule, with `steps` between two times."""
    states, step = [state], (times[1] - times[0]) / steps
    for start in times[:-1]:
        for now in start + step * np.arange(steps):
            state = state + step * slope(now + step / 2, state + step / 2 * slope(now, state))
        states.append(state)
    return np.stack(states, axis=1)


def _second_difference(u: np.ndarray, axis: int = -1) -> np.ndarray:
    """With no flux through the ends."""
    return np.diff(u, 2, axis=axis, prepend=np.take(u, [0], axis), append=np.take(u, [-1], axis)) * u.shape[axis] ** 2


def _rod(times, x, power, k, h):
    source = 2 * power * np.exp(-((x - 0.4) ** 2) / 0.005)

    def slope(t, u):
        return k * _second_difference(u) - h * u + source * np.exp(-3 * t)

    return 300 + _marched(slope, 0 * source, times, 30)


def _plate(times, x, power, k, h, place=0.4, width=0.15, radiation=0.5, pulse=1.5, ambient=300.0):
    side = round(len(x) ** 0.5)
    across, along = (each.ravel() for each in np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2))
    source = power * np.exp(-((across - place) ** 2 + (along - 0.55) ** 2) / (2 * width**2))

    def slope(t, u):
        square = u.reshape(-1, side, side)
        conduction = (_second_difference(square, 1) + _second_difference(square, 2)).reshape(u.shape)
        losses = h * (u - ambient) + radiation * 1e-8 * (u**4 - ambient**4) / 2
        return k * conduction - losses + source * t / pulse * np.exp(1 - t / pulse)

    return _marched(slope, 300 + 0 * source, times, 12)


def _beam(times, x, stiffness, damping):
    modes = np.arange(1, 4)[:, None, None, None]
    phase = np.sqrt(stiffness)[:, :, None] * modes * times[:, None]
    fading = np.exp(-damping[:, :, None] * modes * times[:, None])
    return (
        np.sum((1 - fading * np.cos(phase)) * np.sin((modes - 0.5) * np.pi * x) / modes**3, axis=0)
        / stiffness[:, :, None]
    )


def _plume(times, x, speed, diffusion, decay, mass):
    age = times[:, None] + 0.3
    speed, diffusion, decay, mass = (each[:, :, None] for each in (speed, diffusion, decay, mass))
    return mass * np.exp(-decay * age - (x - 0.1 - speed * age) ** 2 / (4 * diffusion * age)) / np.sqrt(diffusion * age)


def _reactor(times, x, rate, activation, heat, cooling, feed):
    def slope(t, state):
        fuel, u = np.split(state, 2, axis=1)
        burning = rate * fuel * np.exp(activation * u / (1 + u)) * (1.5 - x)
        warming = 0.02 * _second_difference(u) + heat * burning - cooling * u
        return np.hstack([0.02 * _second_difference(fuel) - burning, warming])

    return 400 * (1 + _marched(slope, np.hstack([feed + 0 * x, 0 * feed * x]), times, 12)[:, :, len(x) :])


_HEATED = {"power": (80, 200), "k": (0.01, 0.05), "h": (0.3, 1.2)}
_FURTHER = {"place": (0.3, 0.5), "width": (0.12, 0.2), "radiation": (0.1, 0.9), "pulse": (1, 2), "ambient": (285, 315)}
_BURNING = {"rate": (0.2, 0.6), "activation": (2, 5), "heat": (0.3, 0.8), "cooling": (0.5, 1.5), "feed": (0.7, 1.2)}
_SPILLED = {"speed": (0.15, 0.3), "diffusion": (0.004, 0.02), "decay": (0.05, 0.5), "mass": (1, 3)}
PROBLEMS = {
    "beam": Problem(_beam, {"stiffness": (2, 5), "damping": (0.1, 0.5)}, 10, 4.0, 20),
    "rod": Problem(_rod, _HEATED | {"power": (150, 350)}, 12, 4.0, 40),
    "plate": Problem(_plate, _HEATED, 12, 4.0, 256),
    "plume": Problem(_plume, _SPILLED, 20, 2.0, 50),
    "reactor": Problem(_reactor, _BURNING, 25, 4.0, 20),
    "plate of 8": Problem(_plate, _HEATED | _FURTHER, 40, 4.0, 256),
}
