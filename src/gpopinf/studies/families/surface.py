"""The fallback for noisy runs: a Gaussian process over time and the parameters, which knows no dynamics.

    k = s exp(−(t − t')² / 2ℓₜ²) (1 + z·z' + a exp(−Σ (zᵢ − zᵢ')² / 2ℓᵢ²) + η [the same run]) + noise

Time may be stretched near the start, where transients are fast. Each coordinate takes the best of a few kernels.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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

_MOST_SNAPSHOTS = 900  # the cost is cubic in them
_MOST_TRIALS = 48  # kernels whose evidence is computed
_MOST_KERNELS = 4  # among which the coordinates choose
_NOISE_RATIOS = np.geomspace(1e-9, 1e3, 37)  # of the noise's variance to s
_CHUNK_TIMES = 2000  # that are forecast at once
_MOST_KNOTS = 200  # times, between which a whole path is interpolated
_FIRST_NUGGET = 1e-4  # η, from which the search starts


@dataclass(frozen=True)
class Kernel:
    """The hyperparameters of k, apart from s and the noise. The unit of time is the span of the runs."""

    powers: tuple[int, ...]  # each parameter acts as itself (1), its logarithm (0) or its reciprocal (−1)
    lengths: tuple[float, ...]  # ℓᵢ
    time_scale: float = 0.2  # ℓₜ
    nonlinear_variance: float = 1.0  # a
    nugget: float = _FIRST_NUGGET  # η
    stretch: float = 0.1  # time is log(1 + stretch · t) / log(1 + stretch)

    def in_time(self, row_times: Array, column_times: Array) -> Array:
        """The factor of k that depends on time, as a matrix."""
        differences = self._stretched(row_times)[:, None] - self._stretched(column_times)
        return np.exp(-0.5 * (differences / self.time_scale) ** 2)

    def _stretched(self, times: Array) -> Array:
        return np.asarray(np.log1p(self.stretch * times) / np.log1p(self.stretch))

    def in_parameters(self, space: Space, row_points: Array, column_points: Array) -> Array:
        """The factor of k that depends on the parameters, without η, as a matrix."""
        rows = space.normalised(row_points, self.powers)
        columns = space.normalised(column_points, self.powers)
        square_distances = np.sum(((rows[:, None] - columns) / self.lengths) ** 2, axis=2)
        return np.asarray(1 + rows @ columns.T + self.nonlinear_variance * np.exp(-square_distances / 2))

    def neighbours(self, space: Space, step: float) -> list[list["Kernel"]]:
        """For each hyperparameter, the kernels to try that differ only in it. Lengths change by the factor `step`."""
        groups = [[replace(self, time_scale=time) for time in (self.time_scale * step, self.time_scale / step)]]
        for k, length in enumerate(self.lengths):
            allowed = [trial for trial in (length / step, length * step) if 0.1 < trial < 10]
            before = self.lengths[:k]
            after = self.lengths[k + 1 :]
            groups.append([replace(self, lengths=(*before, trial, *after)) for trial in allowed])
        next_stretch = self.stretch * 8 if self.stretch > 1 else 3.0  # it only rises: 0.1, 3, 24, and so on
        groups.append([replace(self, stretch=next_stretch)])
        groups.append([replace(self, powers=powers) for powers in space.scales() if powers != self.powers])
        groups.append(
            [
                replace(self, nonlinear_variance=curved)
                for curved in (self.nonlinear_variance * step**3, self.nonlinear_variance / step**3)
            ]
        )
        groups.append([replace(self, nugget=nugget) for nugget in (self.nugget / 100, min(self.nugget * 100, 1.0))])
        return groups


class _Posterior(NamedTuple):
    """The posterior of the C coordinates that share a kernel, whose eigenvalues are λ. σ² is the noise's variance."""

    coordinates: Array  # (C,), their indices
    vectors: Array  # (m, m), V
    mean_weights: Array  # (m, C), s Vᵀy / (s λ + σ²)
    variance_weights: Array  # (m, C), s² / (s λ + σ²)


@dataclass(frozen=True)
class Surface(Member):
    """The m snapshots on which the Gaussian process is conditioned, and each coordinate's hyperparameters."""

    space: Space
    points: Array  # (N, p)
    run_index: Array  # (m,), each snapshot's run
    times: Array  # (m,), in units of the span
    values: Array  # (m, R)
    noise_scale: Array  # (m,), each snapshot's relative noise variance
    span: float
    kernels: tuple[Kernel, ...] = ()
    choice: tuple[int, ...] = ()  # each coordinate's kernel
    signal: tuple[float, ...] = ()  # each coordinate's s
    noise: Any = ()  # each coordinate's noise variance: a tuple as it is stored, though `Member` declares an array

    family = "fallback"
    size = 0
    takes_inputs = False

    def describe(self) -> Phrase:
        """What kind of model it is."""
        return Phrase("a Gaussian process over time and the parameters")

    def eigendecomposition(self, kernel: Kernel) -> tuple[Array, Array]:
        """λ, (m,), and V = W U, (m, m), where W K W = U diag(λ) Uᵀ and the diagonal W makes the noise white."""
        between_runs = kernel.in_parameters(self.space, self.points, self.points)
        between_runs = between_runs + kernel.nugget * np.eye(len(self.points))
        whitening = self.noise_scale**-0.5
        gram = kernel.in_time(self.times, self.times) * between_runs[self.run_index][:, self.run_index]
        gram = gram * whitening * whitening[:, None]
        eigenvalues, vectors = eigh(gram, driver="evd", check_finite=False, overwrite_a=True)
        return np.maximum(eigenvalues, 0), vectors * whitening[:, None]

    @cached_property
    def _posteriors(self) -> list[_Posterior]:
        """One for each kernel."""
        posteriors = []
        for k, kernel in enumerate(self.kernels):
            coordinates = np.flatnonzero(np.array(self.choice) == k)
            eigenvalues, vectors = self.eigendecomposition(kernel)
            signal = np.array(self.signal)[coordinates]
            noise = np.array(self.noise)[coordinates]
            gain = signal / (eigenvalues[:, None] * signal + noise)
            mean_weights = gain * (vectors.T @ self.values[:, coordinates])
            posteriors.append(_Posterior(coordinates, vectors, mean_weights, variance_weights=gain * signal))
        return posteriors

    def draw(self, request: Request) -> Draws:
        """Draw a new run from the posterior.

        With c(t) = Vᵀ k(data, t), the mean is c(t)ᵀ mean_weights, and the covariance is
        s k(t, t') − c(t)ᵀ diag(variance_weights) c(t'). Only whole paths need more than its diagonal.
        """
        point = request.scenario.parameters
        times = request.scenario.times / self.span
        width = self.values.shape[1]
        normal = request.normal(Stream.SURFACE, width) * np.ones((len(times), 1))
        mean = np.empty((len(times), width))
        variance = np.empty((len(times), width))

        for kernel, posterior in zip(self.kernels, self._posteriors, strict=True):
            coordinates = posterior.coordinates
            with_runs_and_itself = kernel.in_parameters(self.space, point[None], np.vstack([self.points, point]))[0]
            with_snapshots = np.take(with_runs_and_itself[:-1], self.run_index)
            prior_variance = (with_runs_and_itself[-1] + kernel.nugget) * np.array(self.signal)[coordinates]

            for first in range(0, len(times), _CHUNK_TIMES):
                rows = slice(first, first + _CHUNK_TIMES)
                cross = (kernel.in_time(times[rows], self.times) * with_snapshots) @ posterior.vectors
                mean[rows, coordinates] = cross @ posterior.mean_weights
                variance[rows, coordinates] = prior_variance - cross**2 @ posterior.variance_weights

            if request.joint:
                knots = times if len(times) <= _MOST_KNOTS else np.linspace(times[0], times[-1], _MOST_KNOTS)
                cross = (kernel.in_time(knots, self.times) * with_snapshots) @ posterior.vectors
                for k, coordinate in enumerate(coordinates.tolist()):
                    explained = (cross * posterior.variance_weights[:, k]) @ cross.T
                    covariance = prior_variance[k] * kernel.in_time(knots, knots) - explained
                    generator = Stream.SURFACE.generator(request.seed, coordinate, 1)
                    normal[:, :, coordinate] = _correlated_normal(covariance, knots, times, generator, request.draws)
        return Draws(mean + normal * np.sqrt(np.maximum(variance, 0)), 0)


def _correlated_normal(
    covariance: Array, knots: Array, times: Array, generator: np.random.Generator, draws: int
) -> Array:
    """Standard normal numbers at `times`, (draws, T), with the correlations of the `covariance` at the `knots`."""
    factor = np.array([np.interp(times, knots, column) for column in symmetric_root(covariance).T])
    white = paired_normal(generator, draws, len(knots))
    return np.asarray(white @ factor / (np.linalg.norm(factor, axis=0) + 1e-300))


def _snapshots_of(runs: TrainingRuns, span: float) -> Surface:
    """A `Surface` without hyperparameters, which holds equally spaced snapshots of each run."""
    most_per_run = max(_MOST_SNAPSHOTS // len(runs.points), 3)
    kept = [run.rows(spaced_indices(0, len(run.times) - 1, most_per_run)) for run in runs.trajectories]
    return Surface(
        space=runs.space,
        points=runs.points,
        run_index=np.repeat(np.arange(len(kept)), [len(run.times) for run in kept]),
        times=np.concatenate([run.times for run in kept]) / span,
        values=np.concatenate([run.values for run in kept]),
        noise_scale=np.concatenate([run.noise_scale for run in kept]),
        span=span,
    )


def _evidence(snapshots: Surface, kernel: Kernel) -> Array:
    """Three rows, (3, R): each coordinate's greatest log likelihood, and the s and the noise variance that give it.

    For each ratio ρ of the noise's variance to s, the best s is the mean of (Vᵀy)² / (λ + ρ).
    """
    eigenvalues, vectors = snapshots.eigendecomposition(kernel)
    count = len(eigenvalues)
    relative_variances = eigenvalues + _NOISE_RATIOS[:, None]
    signals = (1 / relative_variances) @ (vectors.T @ snapshots.values) ** 2 / count + 1e-300
    log_likelihoods = -0.5 * (count * np.log(signals) + np.log(relative_variances).sum(axis=1)[:, None])

    best = log_likelihoods.argmax(axis=0)
    coordinates = np.arange(signals.shape[1])
    signal = signals[best, coordinates]
    return np.array([log_likelihoods[best, coordinates], signal, signal * _NOISE_RATIOS[best]])


def choose(runs: TrainingRuns, task: StudyTask) -> list[tuple[Member, Relearner]]:
    """The fallback's candidates: a `WholeRuns` for clean runs of one span, and otherwise a `Surface`.

    Coarser runs add a `WholeRuns` that uses them. Neither kind knows of inputs, so there is no candidate unless all
    the runs have the same inputs.
    """
    first_run = runs.trajectories[0]
    for run in runs.trajectories:
        shared_end = min(first_run.times[-1], run.times[-1])
        if not same_inputs(first_run.inputs, run.inputs, shared_end):
            return []

    candidates: list[tuple[Member, Relearner]] = []
    if task.clean and cover_one_span(runs):
        candidates.append(choose_whole_runs(runs, []))
    else:
        candidates.append(surface_of(runs))

    if runs.coarser:
        coarser = [replace(runs, trajectories=level, memo={}) for level in runs.coarser]
        candidates.append(choose_whole_runs(runs, coarser))
    return candidates


def surface_of(runs: TrainingRuns) -> tuple[Surface, Relearner]:
    """The fitted `Surface` of these runs. It is cached, because the other families need its estimate of the noise."""
    if Surface not in runs.memo:
        runs.memo[Surface] = _fit(runs)
    fitted: tuple[Surface, Relearner] = runs.memo[Surface]
    return fitted


def _fit(runs: TrainingRuns) -> tuple[Surface, Relearner]:
    """Choose each coordinate's hyperparameters by the evidence. A fold keeps them, and changes only the snapshots."""
    snapshots = _snapshots_of(runs, runs.end)
    coordinate_weights = runs.values.std(axis=0)  # so that the leading coordinates count most
    best, tried = _pattern_search(snapshots, coordinate_weights)
    kernels = _complementary_kernels(best, tried, coordinate_weights)

    evidence = np.array([tried[kernel] for kernel in kernels])  # (kernels, 3, R)
    choice = evidence[:, 0].argmax(axis=0)
    _, signal, noise = evidence[choice, :, np.arange(len(choice))].T.tolist()

    def learn(part: TrainingRuns, indices: Array) -> Surface:
        return replace(
            _snapshots_of(part, runs.end),
            kernels=tuple(kernels),
            choice=tuple(choice.tolist()),
            signal=tuple(signal),
            noise=tuple(noise),
        )

    return learn(runs, np.arange(len(runs.points))), learn


def _pattern_search(snapshots: Surface, coordinate_weights: Array) -> tuple[Kernel, dict[Kernel, Array]]:
    """Maximise the weighted log likelihood, one hyperparameter at a time.

    Returns the best kernel, and the `_evidence` of every kernel that was tried.
    """
    space = snapshots.space
    tried: dict[Kernel, Array] = {}

    def score(kernel: Kernel) -> float:
        if kernel not in tried:
            if len(tried) >= _MOST_TRIALS:
                return -np.inf
            tried[kernel] = _evidence(snapshots, kernel)
        return float(tried[kernel][0] @ coordinate_weights)

    default = Kernel(powers=(1,) * space.width, lengths=(0.7,) * space.width)
    best = max((replace(default, time_scale=time) for time in (0.03, 0.08, 0.2, 0.5)), key=score)
    for step in (2.0, 2.0, 1.4, 1.4):
        hyperparameter_count = len(best.neighbours(space, step))
        for k in range(hyperparameter_count):
            best = max([best, *best.neighbours(space, step)[k]], key=score)
    return best, tried


def _complementary_kernels(best: Kernel, tried: dict[Kernel, Array], coordinate_weights: Array) -> list[Kernel]:
    """The `best` kernel, and then, greedily, those that add most for the coordinates that prefer them."""
    kernels = [best]
    while len(kernels) < _MOST_KERNELS:
        best_so_far = np.max([tried[kernel][0] for kernel in kernels], axis=0)
        gains = {}
        for kernel, evidence in tried.items():
            gains[kernel] = float(np.maximum(evidence[0] - best_so_far, 0) @ coordinate_weights)
        if max(gains.values()) < coordinate_weights.max():
            break
        kernels.append(max(gains, key=gains.__getitem__))
    return kernels
