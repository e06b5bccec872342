"""A model of the residual in one coordinate: a stationary Gaussian process x, observed with white noise.

The process is that of `compiled.linear`, with the rate ω and the damping ζ. It is the noise-driven oscillator
x'' + 2ζω x' + ω² x = w, or for ζ = 0 the Ornstein–Uhlenbeck process x' + ω x = w.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gpopinf.compiled.linear import filter_oscillator, smooth_oscillator
from gpopinf.core.posterior import paired_normal
from gpopinf.runtime.arrays import Array

FIRST_ORDER = (0.0,)
SECOND_ORDER = (0.0, 1.0, 0.3, 0.08)  # dampings ζ: first order, critically damped, and broad and sharp resonances
_NOISE_RATIOS = (1e-6, 1e-3, 0.01, 0.05, 0.3, 2.0)  # of the white noise's variance to the process's
_WHITE_RATIO = 1e6  # the ratio that stands for white noise alone
_PROCESS_PENALTY = 3.0  # in log likelihood, for the two further hyperparameters of a process
_HALF_LIFE = 1.7  # of a critically damped process's correlation, in units of 1/ω
_CONDITIONING_MARGIN = 300  # observations on each side of the wanted times, on which a path is conditioned
_MOST_GRID_TIMES = 600  # the latest times, which the grid search uses
_MOST_REFINED_TIMES = 3000  # the latest times, which the pattern search uses
_PATTERN_STEPS = (1.5, 1.5, 1.2, 1.1, 1.04)  # the factors by which the pattern search moves a hyperparameter


@dataclass(frozen=True)
class RedNoise:
    """y = x + v, where the process x has this `variance`, and the white noise v has `ratio` times as much."""

    rate: float
    damping: float
    ratio: float
    variance: float

    @property
    def noise(self) -> float:
        """The variance of v."""
        return self.ratio * self.variance

    @property
    def is_white(self) -> bool:
        """Whether x is negligible, so that y is white noise."""
        return self.ratio == _WHITE_RATIO

    def whiten(self, times: Array, noise_scale: Array, columns: Array) -> Array:
        """L⁻¹ columns, (m, k), where L Lᵀ is the covariance of y. `noise_scale`, (m,), multiplies the variance of v."""
        outputs, _, _ = self._filter(times, noise_scale, columns)
        return outputs[0] / np.sqrt(self.variance)

    def smooth(self, times: Array, noise_scale: Array, columns: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """Run the Kalman smoother, with each of the `columns`, (m, k), as y.

        Returns the means of x and of x' at the times `wanted`, each (T, k), and the variance of x there, (T,).
        """
        # The wanted times join the others as observations with infinite noise.
        all_times = np.concatenate([times, wanted])
        all_scales = np.append(noise_scale, np.full(len(wanted), np.inf))
        all_values = np.vstack([columns, np.zeros((len(wanted), columns.shape[1]))])
        order = np.argsort(all_times, kind="stable")

        outputs, steps, _ = self._filter(all_times[order], all_scales[order], all_values[order])
        relative_variance = np.empty(len(all_times))
        smooth_oscillator(outputs, steps, relative_variance)

        rows = np.argsort(order)[len(times) :]
        return outputs[1, rows], self.rate * outputs[2, rows], self.variance * relative_variance[rows]

    def sample(
        self, times: Array, generator: np.random.Generator, draws: int, width: int = 1, at_rest: bool = False
    ) -> Array:
        """Paths of x with unit variance at sorted `times`, (draws, T, width). If `at_rest`, they start at x = x' = 0.

        The state s = (x, x'/ω) has the stationary covariance I, so a step is s ← F s + N(0, I − F Fᵀ), where
        F = [[a, b], [−b, d]].
        """
        a, b, d = np.array(transition_of((self,), np.diff(times)))[:, :, 0]

        # The Cholesky factor of I − F Fᵀ is [[position_sd, 0], [coupling, velocity_sd]].
        position_sd = np.sqrt(np.maximum(1 - a**2 - b**2, 1e-30))
        coupling = np.clip(b * (a - d) / position_sd, -1, 1) * (position_sd > 1e-7)
        velocity_sd = np.sqrt(np.maximum(1 - b**2 - d**2 - coupling**2, 0))

        initial_sd = 0.0 if at_rest else 1.0
        position, velocity = np.split(paired_normal(generator, draws, 2 * width) * initial_sd, 2, axis=1)
        paths = np.empty((draws, len(times), width))
        paths[:, 0] = position
        for k in range(len(times) - 1):
            first_normal, second_normal = np.split(paired_normal(generator, draws, 2 * width), 2, axis=1)
            next_position = a[k] * position + b[k] * velocity + position_sd[k] * first_normal
            velocity = d[k] * velocity - b[k] * position + coupling[k] * first_normal + velocity_sd[k] * second_normal
            position = next_position
            paths[:, k + 1] = position
        return paths

    def smoothing_errors(
        self, times: Array, noise_scale: Array, wanted: Array, generator: np.random.Generator, draws: int
    ) -> Array:
        """Paths of x − E[x | y at `times`] at the times `wanted`, (draws, T), by the simulation smoother.

        That error does not depend on y, so it is drawn as x⁺ − E[x | y⁺] for a simulated pair (Durbin and Koopman,
        2002).
        """
        first, last = np.searchsorted(times, wanted[[0, -1]])
        nearby = slice(max(first - _CONDITIONING_MARGIN, 0), last + _CONDITIONING_MARGIN)
        times = times[nearby]
        noise_scale = noise_scale[nearby]
        count = len(times)

        grid, rows = np.unique(np.append(times, wanted), return_inverse=True)
        simulated = self.sample(grid, generator, draws)[:, rows, 0] * np.sqrt(self.variance)
        noise = paired_normal(generator, draws, count) * np.sqrt(self.noise * noise_scale)
        observations = simulated[:, :count] + noise
        smoothed = self.smooth(times, noise_scale, observations.T, wanted)[0]
        return np.asarray(simulated[:, count:] - smoothed.T)

    def _filter(self, times: Array, noise_scale: Array, columns: Array) -> tuple[Array, Array, float]:
        """The two arrays that `filter_oscillator` fills, and the log determinant of y's covariance, for var x = 1."""
        outputs = np.empty((3, *columns.shape))
        steps = np.empty((len(times), 7))
        values = np.array(columns, dtype=float, order="C")
        noise = self.ratio * noise_scale
        log_determinant = filter_oscillator(times, values, noise, self.rate, self.damping, outputs, steps)
        return outputs, steps, log_determinant


def transition_of(processes: tuple[RedNoise, ...], elapsed: Array) -> tuple[Array, Array, Array]:
    """a, b and d, each (T, R), of the transition [[a, b], [−b, d]] of (x, x'/ω), for R processes over T intervals.

    For a first-order process, b and d are zero. See `compiled.linear`.
    """
    rate, damping = np.array([(process.rate, process.damping) for process in processes]).T
    is_second_order = damping > 0
    phase = elapsed[:, None] * rate
    damped_frequency = np.sqrt(np.maximum(1 - damping**2, 1e-12))  # relative to ω
    decay = np.exp(-np.where(is_second_order, damping, 1) * phase)
    cosine = decay * np.cos(damped_frequency * phase)
    sine = decay * np.sin(damped_frequency * phase) / damped_frequency

    a = np.where(is_second_order, cosine + damping * sine, decay)
    b = sine * is_second_order
    d = (cosine - damping * sine) * is_second_order
    return a, b, d


def refined(process: RedNoise, times: Array, noise_scale: Array, column: Array, floor: float) -> RedNoise:
    """`process`, moved off the grid of `fit_red_noise` by a pattern search on the likelihood of `column`, (m,)."""
    times = times[-_MOST_REFINED_TIMES:]
    noise_scale = noise_scale[-_MOST_REFINED_TIMES:]
    values = column[-_MOST_REFINED_TIMES:, None]

    def profiled(trial: RedNoise) -> tuple[float, RedNoise]:
        """−2 log likelihood, up to a constant, and `trial` with its best variance."""
        outputs, _, log_determinant = trial._filter(times, noise_scale, values)
        variance = float(np.mean(outputs[0] ** 2) + (floor + 1e-300) * np.exp(-log_determinant / len(times)))
        return len(times) * np.log(variance) + log_determinant, replace(trial, variance=variance)

    best_deviance, best = profiled(process)
    limits = {
        "rate": (0.5 / np.ptp(times), 2 * process.rate),
        "damping": (0.02, 1.0),
        "ratio": (_NOISE_RATIOS[0], 2 * _NOISE_RATIOS[-1]),
    }
    for step, name in product(_PATTERN_STEPS, limits):
        value = getattr(best, name)
        if not value:  # A first-order process stays one.
            continue
        neighbours = np.clip(value * step ** np.array([-1, 1]), *limits[name])
        trials = [profiled(replace(best, **{name: neighbour})) for neighbour in neighbours.tolist()]
        for deviance, trial in trials:
            if deviance < best_deviance:
                best_deviance = deviance
                best = trial
    return best


def fluctuations(memory: float, times: Array, generator: np.random.Generator, draws: int, width: int) -> Array:
    """Independent smooth processes of unit variance, (draws, T, width), whose correlation is 1/2 after `memory`."""
    process = RedNoise(rate=_HALF_LIFE / memory, damping=1.0, ratio=0.0, variance=1.0)
    return process.sample(times, generator, draws, width)


def fit_red_noise(
    times: Array,
    noise_scale: Array,
    columns: Array,
    dampings: Sequence[float],
    *,
    floor: Array | float = 0.0,
    coarse: bool = False,
) -> tuple[list[RedNoise], float]:
    """Fit a process to each of the `columns`, (m, k), by maximum likelihood on a grid, with the variance profiled out.

    Returns the processes and their total penalised log likelihood, up to a constant and scaled up to all m times.
    `times` may step back, to begin another trajectory. `floor` is a variance of white noise added to each column.
    """
    weight = max(1.0, len(times) / _MOST_GRID_TIMES)
    times = np.ascontiguousarray(times[-_MOST_GRID_TIMES:])
    noise_scale = np.ascontiguousarray(noise_scale[-_MOST_GRID_TIMES:])
    columns = np.ascontiguousarray(columns[-_MOST_GRID_TIMES:])
    count = len(times)
    grid = _hyperparameter_grid(times, dampings, coarse)

    outputs = np.empty((3, *columns.shape))
    steps = np.empty((count, 7))
    variance = np.empty((len(grid), columns.shape[1]))
    log_determinant = np.empty((len(grid), 1))
    for row, (rate, damping, ratio) in enumerate(grid):
        log_determinant[row] = filter_oscillator(times, columns, ratio * noise_scale, rate, damping, outputs, steps)
        variance[row] = np.einsum("nk,nk->k", outputs[0], outputs[0]) / count
    variance += (floor + 1e-300) * np.exp(-log_determinant / count)

    log_likelihood = -0.5 * (count * np.log(variance) + log_determinant)
    log_likelihood[1:] -= _PROCESS_PENALTY  # The first row is white noise.

    processes = []
    for column, row in enumerate(log_likelihood.argmax(axis=0)):
        rate, damping, ratio = grid[row]
        processes.append(RedNoise(rate, damping, ratio, float(variance[row, column])))
    return processes, weight * float(log_likelihood.max(axis=0).sum())


def _hyperparameter_grid(times: Array, dampings: Sequence[float], coarse: bool) -> list[tuple[float, float, float]]:
    """The triples (rate, damping, ratio) to try, with white noise first. The rates are those that `times` resolve."""
    span = float(np.ptp(times)) or 1.0
    fastest = 1.5 / np.median(np.diff(np.unique(times))) if np.ptp(times) else 1.0
    ratios = _NOISE_RATIOS[1::2] if coarse else _NOISE_RATIOS

    grid = [(1.0, 0.0, _WHITE_RATIO)]
    for damping in dampings:
        if coarse:
            rate_count = 4
        elif 0 < damping < 0.2:  # A sharp resonance needs a finer grid.
            rate_count = 24
        else:
            rate_count = 9
        rates = np.geomspace(1 / span, max(fastest, 2 / span), rate_count)
        grid += product(rates.tolist(), [damping], ratios)
    return grid
