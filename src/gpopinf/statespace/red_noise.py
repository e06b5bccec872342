"""What a model leaves unexplained in one coordinate: a stationary process, seen through white noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gpopinf.compiled.linear import run_oscillator, smooth_oscillator
from gpopinf.core.posterior import paired_normal
from gpopinf.runtime.arrays import Array

FIRST_ORDER = (0.0,)
SECOND_ORDER = (0.0, 1.0, 0.3, 0.08)  # dampings ζ: red noise, its smooth twin, and broad and sharp resonances
_RATIOS = (1e-6, 1e-3, 0.01, 0.05, 0.3, 2.0)  # of the white noise's variance to the process's
_WHITE = 1e6  # the ratio that stands for white noise alone
_PRICE = 3.0  # in log likelihood, of the two further hyperparameters of a process
_HALF_LIFE = 1.7  # in 1 / rate, of a critically damped process's correlation
_REMEMBERED = 300  # observations before the first wanted time, on which a path is conditioned
_MOST_REFINED = 3000
_MOST_TIMES = 600  # the latest, to which hyperparameters are fitted


@dataclass(frozen=True)
class RedNoise:
    """y = x + v, where x is the process of `compiled.linear`, with this `variance`, and var v = ratio · variance."""

    rate: float
    damping: float
    ratio: float
    variance: float

    @property
    def noise(self) -> float:
        """var v."""
        return self.ratio * self.variance

    @property
    def is_white(self) -> bool:
        """Whether there is no process to speak of."""
        return self.ratio == _WHITE

    def whiten(self, times: Array, noise_scale: Array, columns: Array) -> Array:
        """L⁻¹ columns, (m, k), where L Lᵀ is the covariance of y. `noise_scale`, (m,), multiplies var v."""
        return self._filter(times, noise_scale, columns)[0][0] / np.sqrt(self.variance)

    def smooth(self, times: Array, noise_scale: Array, columns: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """Given each of `columns`, (m, k), as y: E x and E x' at `wanted`, each (T, k), and var x, (T,)."""
        joined = np.concatenate([times, wanted])
        order = np.argsort(joined, kind="stable")
        padded = np.vstack([columns, np.zeros((len(wanted), columns.shape[1]))])
        out, steps, _ = self._filter(
            joined[order], np.append(noise_scale, np.full(len(wanted), np.inf))[order], padded[order]
        )
        smooth_oscillator(out, steps, variance := np.empty(len(joined)))
        rows = np.argsort(order)[len(times) :]
        return out[1, rows], self.rate * out[2, rows], self.variance * variance[rows]

    def sample(
        self, times: Array, generator: np.random.Generator, draws: int, width: int = 1, at_rest: bool = False
    ) -> Array:
        """Paths of x / sd x at sorted `times`, (draws, T, width). If `at_rest`, they start from x = x' = 0.

        The state s = (x, x'/ω) has the stationary covariance I, so a step is s ← F s + N(0, I − F Fᵀ).
        """
        a, b, d = (each[:, 0] for each in transition_of((self,), np.diff(times)))
        own = np.sqrt(np.maximum(1 - a**2 - b**2, 1e-30))  # the Cholesky factor is [[own, 0], [shared, rest]]
        shared = np.clip(b * (a - d) / own, -1, 1) * (own > 1e-7)
        rest = np.sqrt(np.maximum(1 - b**2 - d**2 - shared**2, 0))
        paths = np.empty((draws, len(times), width))
        level, speed = np.split(paired_normal(generator, draws, 2 * width) * (not at_rest), 2, axis=1)
        paths[:, 0] = level
        for k in range(len(times) - 1):
            first, second = np.split(paired_normal(generator, draws, 2 * width), 2, axis=1)
            level, speed = (
                a[k] * level + b[k] * speed + own[k] * first,
                d[k] * speed - b[k] * level + shared[k] * first + rest[k] * second,
            )
            paths[:, k + 1] = level
        return paths

    def smoothing_errors(
        self, times: Array, noise_scale: Array, wanted: Array, generator: np.random.Generator, draws: int
    ) -> Array:
        """Paths of x − E[x | y at `times`] at `wanted`, (draws, T), by the simulation smoother.

        That error does not depend on y, so it is drawn as x⁺ − E[x | y⁺] for a made-up pair (Durbin and Koopman, 2002).
        """
        first, last = np.searchsorted(times, wanted[[0, -1]]) + [-_REMEMBERED, _REMEMBERED]
        times, noise_scale = times[max(first, 0) : last], noise_scale[max(first, 0) : last]
        grid, row = np.unique(np.append(times, wanted), return_inverse=True)
        made_up = self.sample(grid, generator, draws)[:, row, 0] * np.sqrt(self.variance)
        noise = paired_normal(generator, draws, len(times)) * np.sqrt(self.noise * noise_scale)
        smoothed = self.smooth(times, noise_scale, (made_up[:, : len(times)] + noise).T, wanted)[0]
        return np.asarray(made_up[:, len(times) :] - smoothed.T)

    def _filter(self, times: Array, noise_scale: Array, columns: Array) -> tuple[Array, Array, float]:
        out, steps = np.empty((3, *columns.shape)), np.empty((len(times), 7))
        values = np.array(columns, dtype=float, order="C")
        return out, steps, run_oscillator(times, values, self.ratio * noise_scale, self.rate, self.damping, out, steps)


def transition_of(processes: tuple[RedNoise, ...], elapsed: Array) -> tuple[Array, Array, Array]:
    """a, b and d, each (T, R), of the transition [[a, b], [−b, d]] of (x, x'/ω). See `compiled.linear`."""
    rate, damping = np.array([(each.rate, each.damping) for each in processes]).T
    phase, turn = elapsed[:, None] * rate, np.sqrt(np.maximum(1 - damping**2, 1e-12))
    fade, second = np.exp(-np.where(damping > 0, damping, 1) * phase), damping > 0
    cosine, sine = fade * np.cos(turn * phase), fade * np.sin(turn * phase) / turn
    return np.where(second, cosine + damping * sine, fade), sine * second, (cosine - damping * sine) * second


def refined(process: RedNoise, times: Array, noise_scale: Array, column: Array, floor: float) -> RedNoise:
    """`process`, moved off the grid of `fit_red_noise` by a pattern search on the likelihood of `column`, (m,)."""
    times, noise_scale, values = (a[-_MOST_REFINED:] for a in (times, noise_scale, column[:, None]))

    def fitted(trial: RedNoise) -> tuple[float, RedNoise]:
        out, _, determinant = trial._filter(times, noise_scale, values)
        variance = float(np.mean(out[0] ** 2) + (floor + 1e-300) * np.exp(-determinant / len(times)))
        return len(times) * np.log(variance) + determinant, replace(trial, variance=variance)

    best, limits = fitted(process), {"rate": (0.5 / np.ptp(times), 2 * process.rate), "damping": (0.02, 1.0)}
    for step, name in product((1.5, 1.5, 1.2, 1.1, 1.04), ("rate", "damping", "ratio")):
        if value := getattr(best[1], name):
            values_to_try = np.clip(value * step ** np.array([-1, 1]), *limits.get(name, (_RATIOS[0], 2 * _RATIOS[-1])))
            trials = [fitted(replace(best[1], **{name: each})) for each in values_to_try.tolist()]
            best = min([best, *trials], key=lambda each: each[0])
    return best[1]


def fluctuations(memory: float, times: Array, generator: np.random.Generator, draws: int, width: int) -> Array:
    """(draws, T, width): independent smooth processes of unit variance, whose correlation is 1/2 after `memory`."""
    return RedNoise(_HALF_LIFE / memory, 1.0, 0.0, 1.0).sample(times, generator, draws, width)


def fit_red_noise(
    times: Array,
    noise_scale: Array,
    columns: Array,
    dampings: Sequence[float],
    *,
    floor: Array | float = 0.0,
    coarse: bool = False,
) -> tuple[list[RedNoise], float]:
    """A process for each of `columns`, (m, k), by maximum likelihood on a grid, and their total log likelihood.

    `times` may step back, to begin another trajectory. `floor` is a variance of white noise added to each column.
    """
    weight = max(1.0, len(times) / _MOST_TIMES)
    times, noise_scale, columns = (np.ascontiguousarray(a[-_MOST_TIMES:]) for a in (times, noise_scale, columns))
    count, span = len(times), float(np.ptp(times)) or 1.0
    fastest = 1.5 / np.median(np.diff(np.unique(times))) if np.ptp(times) else 1.0
    grid = [(1.0, 0.0, _WHITE)]
    for damping in dampings:
        rates = np.geomspace(1 / span, max(fastest, 2 / span), 4 if coarse else 24 if 0 < damping < 0.2 else 9)
        grid += product(rates.tolist(), [damping], _RATIOS[1::2] if coarse else _RATIOS)
    out, steps = np.empty((3, *columns.shape)), np.empty((count, 7))
    variance, determinant = np.empty((len(grid), columns.shape[1])), np.empty((len(grid), 1))
    for k, (rate, damping, ratio) in enumerate(grid):
        determinant[k] = run_oscillator(times, columns, ratio * noise_scale, rate, damping, out, steps)
        variance[k] = np.einsum("nk,nk->k", out[0], out[0]) / count
    variance += (floor + 1e-300) * np.exp(-determinant / count)
    likelihood = -0.5 * (count * np.log(variance) + determinant) - _PRICE * (np.arange(len(grid)) > 0)[:, None]
    best = likelihood.argmax(axis=0)
    fits = [RedNoise(grid[row][0], grid[row][1], grid[row][2], float(variance[row, k])) for k, row in enumerate(best)]
    return fits, weight * float(likelihood.max(axis=0).sum())
