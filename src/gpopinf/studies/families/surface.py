"""The fallback for noisy runs: a Gaussian process over time and the parameters, which knows no dynamics.

    k = s exp(−(t − t')² / 2ℓₜ²) (1 + z·z' + a exp(−Σ (zᵢ − zᵢ')² / 2ℓᵢ²) + η [the same run]) + noise

Time may be stretched near the start, where transients are fast. Each coordinate takes the best kernel tried.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh

from gpopinf.core.findings import Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.numerics import spaced_indices, symmetric_root
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Member, Request
from gpopinf.studies.clocks import same_inputs
from gpopinf.studies.families.whole_runs import choose_whole_runs, cover_one_span
from gpopinf.studies.space import Space
from gpopinf.studies.task import Relearner, StudyTask, TrainingRuns

_MOST_ROWS = 900  # the cost is cubic in them
_MOST_TRIALS = 48
_MOST_KERNELS = 4  # that the coordinates share out
_RATIOS = np.geomspace(1e-9, 1e3, 37)  # of the noise to s
_BLOCK = 2000  # times, forecast at once
_KNOTS = 200  # times, between which a whole path is interpolated
_BY_RUN = 1e-4  # η, from which the search starts


@dataclass(frozen=True)
class Kernel:
    """Times are in spans of the runs."""

    powers: tuple[int, ...]
    lengths: tuple[float, ...]  # ℓᵢ
    time: float = 0.2  # ℓₜ
    curved: float = 1.0  # a
    nugget: float = _BY_RUN  # η
    stretch: float = 0.1  # time is log(1 + stretch · t) / log(1 + stretch)

    def in_time(self, one: Array, other: Array) -> Array:
        """(len(one), len(other))."""
        one, other = (np.log1p(self.stretch * each) / np.log1p(self.stretch) for each in (one, other))
        return np.exp(-0.5 * ((one[:, None] - other) / self.time) ** 2)

    def in_parameters(self, space: Space, one: Array, other: Array) -> Array:
        """(len(one), len(other)), without η."""
        one, other = (space.unit(each, self.powers) for each in (one, other))
        squares = np.sum(((one[:, None] - other) / self.lengths) ** 2, axis=2)
        return np.asarray(1 + one @ other.T + self.curved * np.exp(-squares / 2))

    def moves(self, space: Space, step: float) -> Iterator[list[dict[str, object]]]:
        """For each hyperparameter, the changes to try."""
        yield [{"time": self.time * step}, {"time": self.time / step}]
        for k, length in enumerate(self.lengths):
            options = [each for each in (length / step, length * step) if 0.1 < each < 10]
            yield [{"lengths": (*self.lengths[:k], each, *self.lengths[k + 1 :])} for each in options]
        yield [{"stretch": self.stretch * 8 if self.stretch > 1 else 3.0}]
        yield [{"powers": powers} for powers in space.scales() if powers != self.powers]
        yield [{"curved": self.curved * step**3}, {"curved": self.curved / step**3}]
        yield [{"nugget": self.nugget / 100}, {"nugget": min(self.nugget * 100, 1.0)}]


@dataclass(frozen=True)
class Surface(Member):
    """The m snapshots that it interpolates, and each coordinate's hyperparameters."""

    space: Space
    points: Array  # (N, p)
    owner: Array  # (m,), each snapshot's run
    times: Array  # (m,), in spans
    values: Array  # (m, R)
    noise_scale: Array  # (m,)
    span: float
    kernels: tuple[Kernel, ...] = ()
    choice: tuple[int, ...] = ()  # each coordinate's kernel
    signal: tuple[float, ...] = ()  # its s
    noise: Any = ()  # a tuple, as it is stored

    family = "fallback"
    size = 0
    takes_inputs = False

    def describe(self) -> Phrase:
        """It has nothing to tell."""
        return Phrase("a Gaussian process over time and the parameters")

    def decomposed(self, kernel: Kernel) -> tuple[Array, Array]:
        """The eigenvalues, (m,), and vectors, (m, m), of the kernel's matrix where the noise is white."""
        across = kernel.in_parameters(self.space, self.points, self.points) + kernel.nugget * np.eye(len(self.points))
        weight = self.noise_scale**-0.5
        gram = kernel.in_time(self.times, self.times) * across[self.owner][:, self.owner] * weight * weight[:, None]
        spectrum, vectors = eigh(gram, driver="evd", check_finite=False, overwrite_a=True)
        return np.maximum(spectrum, 0), vectors * weight[:, None]

    @cached_property
    def _solved(self) -> list[tuple[Array, Array, Array, Array]]:
        """For each kernel: its coordinates, its eigenvectors, and the weights of the mean and of the variance."""
        solved = []
        for k, kernel in enumerate(self.kernels):
            own, (spectrum, vectors) = np.flatnonzero(np.array(self.choice) == k), self.decomposed(kernel)
            signal = np.array(self.signal)[own]
            gain = signal / (spectrum[:, None] * signal + np.array(self.noise)[own])
            solved.append((own, vectors, gain * (vectors.T @ self.values[:, own]), gain * signal))
        return solved

    def draw(self, request: Request) -> Draws:
        """With c = Vᵀ k(data, t) in the kernel's eigenvectors, the covariance is s k(t, t') − cᵀ diag(shrink) c'."""
        point, times = request.scenario.parameters, request.scenario.times / self.span
        normal = request.normal(Stream.SURFACE, self.values.shape[1]) * np.ones((len(times), 1))
        mean, variance = np.empty((2, len(times), self.values.shape[1]))
        for kernel, (own, vectors, pull, shrink) in zip(self.kernels, self._solved, strict=True):
            *across, itself = kernel.in_parameters(self.space, point[None], np.vstack([self.points, point]))[0]
            across, prior = np.take(across, self.owner), (itself + kernel.nugget) * np.array(self.signal)[own]
            for rows in (slice(first, first + _BLOCK) for first in range(0, len(mean), _BLOCK)):
                cross = (kernel.in_time(times[rows], self.times) * across) @ vectors
                mean[rows, own], variance[rows, own] = cross @ pull, prior - cross**2 @ shrink
            if request.joint:
                knots = times if len(times) <= _KNOTS else np.linspace(times[0], times[-1], _KNOTS)
                cross = (kernel.in_time(knots, self.times) * across) @ vectors
                for k, j in enumerate(own.tolist()):
                    covariance = prior[k] * kernel.in_time(knots, knots) - (cross * shrink[:, k]) @ cross.T
                    factor = np.array([np.interp(times, knots, column) for column in symmetric_root(covariance).T])
                    white = paired_normal(Stream.SURFACE.generator(request.seed, j, 1), request.draws, len(knots))
                    normal[:, :, j] = white @ factor / (np.linalg.norm(factor, axis=0) + 1e-300)
        return Draws(mean + normal * np.sqrt(np.maximum(variance, 0)), 0)


def _rows(runs: TrainingRuns, span: float) -> Surface:
    most = max(_MOST_ROWS // len(runs.points), 3)
    kept = [each.rows(spaced_indices(0, len(each.times) - 1, most)) for each in runs.trajectories]
    owner = np.repeat(np.arange(len(kept)), [len(each.times) for each in kept])
    times, values, noise_scale = (
        np.concatenate([getattr(each, name) for each in kept]) for name in ("times", "values", "noise_scale")
    )
    return Surface(runs.space, runs.points, owner, times / span, values, noise_scale, span)


def _evidence(rows: Surface, kernel: Kernel) -> Array:
    """(3, R): each coordinate's log likelihood at its best s and noise, and those two."""
    spectrum, vectors = rows.decomposed(kernel)
    total = spectrum + _RATIOS[:, None]
    signal = (1 / total) @ (vectors.T @ rows.values) ** 2 / len(spectrum) + 1e-300
    likelihood = -0.5 * (len(spectrum) * np.log(signal) + np.log(total).sum(axis=1)[:, None])
    best, columns = likelihood.argmax(axis=0), np.arange(signal.shape[1])
    return np.array([likelihood[best, columns], signal[best, columns], signal[best, columns] * _RATIOS[best]])


def choose(runs: TrainingRuns, task: StudyTask) -> list[tuple[Member, Relearner]]:
    """It knows of no inputs, so all the runs must have the same. Where it can, a model of whole runs stands in."""
    first = runs.trajectories[0]
    ends = [min(first.times[-1], each.times[-1]) for each in runs.trajectories]
    if not all(same_inputs(first.inputs, each.inputs, end) for each, end in zip(runs.trajectories, ends, strict=True)):
        return []
    alone = choose_whole_runs(runs, []) if task.clean and cover_one_span(runs) else surface_of(runs)
    coarser = [replace(runs, trajectories=each, memo={}) for each in task.coarser]
    return [alone, choose_whole_runs(runs, coarser)] if coarser else [alone]


def surface_of(runs: TrainingRuns) -> tuple[Surface, Relearner]:
    """Found once, since the other families need its noise."""
    if Surface not in runs.memo:
        runs.memo[Surface] = _search(runs)
    found: tuple[Surface, Relearner] = runs.memo[Surface]
    return found


def _search(runs: TrainingRuns) -> tuple[Surface, Relearner]:
    """By a pattern search on the evidence, in which the leading coordinates count most."""
    rows, tried = _rows(runs, runs.end), dict[Kernel, Array]()
    say = runs.values.std(axis=0)

    def merit(kernel: Kernel) -> float:
        if kernel not in tried and len(tried) < _MOST_TRIALS:
            tried[kernel] = _evidence(rows, kernel)
        return float(tried[kernel][0] @ say) if kernel in tried else -np.inf

    first = Kernel((1,) * runs.space.width, (0.7,) * runs.space.width)
    best = max((replace(first, time=time) for time in (0.03, 0.08, 0.2, 0.5)), key=merit)
    for step in (2.0, 2.0, 1.4, 1.4):
        for k in range(len(list(best.moves(runs.space, step)))):
            changes = list(best.moves(runs.space, step))[k]
            best = max([best, *(replace(best, **change) for change in changes)], key=merit)  # type: ignore[arg-type]
    kernels = [best]
    while len(kernels) < _MOST_KERNELS:
        so_far = np.max([tried[each][0] for each in kernels], axis=0)
        gains = {kernel: float(np.maximum(found[0] - so_far, 0) @ say) for kernel, found in tried.items()}
        if max(gains.values()) < say.max():
            break
        kernels.append(max(gains, key=gains.__getitem__))
    table = np.array([tried[each] for each in kernels])
    choice = table[:, 0].argmax(axis=0)
    _, signal, noise = table[choice, :, np.arange(len(choice))].T.tolist()

    def learn(part: TrainingRuns, numbers: Array) -> Surface:
        own = _rows(part, runs.end)
        return replace(
            own, kernels=tuple(kernels), choice=tuple(choice.tolist()), signal=tuple(signal), noise=tuple(noise)
        )

    return learn(runs, np.arange(len(runs.points))), learn
