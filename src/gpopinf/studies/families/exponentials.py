"""Sums of exponentials whose rates and amplitudes are Gaussian processes of the parameters. States may be hidden.

    y(t; μ) = c(μ) + Re Σⱼ aⱼ(μ) exp(λⱼ(μ) t) + the response to the inputs

The terms are found in one run, and tracked by continuation from each run to its nearest neighbour. The rates have P
free parameters, and the design matrix has k columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gpopinf.core.findings import Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.oscillators import fit_oscillators
from gpopinf.series.families.exponentials.periodic import fit_orbit
from gpopinf.series.families.exponentials.projection import Projection, Samples, scaled_inputs
from gpopinf.series.families.exponentials.terms import Design, Run, Terms, design
from gpopinf.series.member import Member, Request, Training
from gpopinf.studies.interpolant import Interpolant
from gpopinf.studies.task import Relearner, StudyTask, TrainingRuns

_FREQUENCY_FACTORS = np.geomspace(1 / 2.5, 2.5, 61)  # by which all the frequencies may differ from a neighbour's
_SINGLE_FREQUENCY_FACTORS = _FREQUENCY_FACTORS[20:41]  # by which each may then differ alone
_STARTING_RUNS = 3  # in which terms are sought
_RATE_SD = 3.0  # in radians or e-foldings over the span: a rate that is less certain than this was not found at all
_RIDGE = 1e-6  # on normalised functions, so that terms do not cancel at huge amplitudes
_CORRELATION_TIME = 0.1  # of the span, for the signal that the terms leave
_MOST_GROWTH = 30.0  # e-foldings, past which a draw is unstable anyway


@dataclass(frozen=True)
class ParametricExponentials(Member):
    """Interpolated rates and amplitudes. The amplitudes are in combinations that the data determine independently."""

    family: str
    terms: Terms
    span: float  # the unit of time
    input_sizes: Array
    rates: tuple[Interpolant, ...]  # one for each of the terms' parameters
    amplitudes: Interpolant  # of k · R values
    mixing: Array  # (k, k), from those combinations to the amplitudes
    residual_variance: Array  # (R,), the variance of the signal that the terms leave

    extrapolates = True

    @property
    def size(self) -> int:
        """The number of states: two for each oscillation, and one for each decay."""
        return len(self.terms.fixed) + int(self.terms.oscillating.sum())

    def describe(self) -> Phrase:
        """How many terms it has of each kind."""
        waves = int(self.terms.oscillating.sum())
        text = "{waves:#oscillation} and {decays:#decay}, whose rates and sizes vary with the parameters"
        return Phrase(text, {"waves": waves, "decays": len(self.terms.fixed) - waves})

    def draw(self, request: Request) -> Draws:
        """Draws that are linear in the rates' errors, so the mean keeps its amplitude and the band grows with time."""
        case = request.scenario
        draws = request.draws
        generator = Stream.PARAMETRIC_TERMS.generator(request.seed)

        rates, rate_sd = _rates_at(self.rates, case.parameters[None])
        terms = replace(self.terms, parameters=rates[0])
        functions = _design_of(terms, case.times, case.inputs, self.span, self.input_sizes)

        # The errors of the amplitudes.
        flat_mean, flat_sd = self.amplitudes(case.parameters[None])
        mean = flat_mean.reshape(len(self.mixing), -1)
        sd = flat_sd.reshape(len(self.mixing), -1)
        combinations = mean + sd * paired_normal(generator, draws, mean.size).reshape(draws, *mean.shape)
        paths = (functions.values @ self.mixing) @ combinations

        # The errors of the rates, to first order.
        sensitivities = functions.by_parameters(terms, self.mixing @ mean)
        rate_errors = paired_normal(generator, draws, rates.size) * rate_sd
        paths += np.tensordot(rate_errors, sensitivities, 1)

        # The signal that the terms leave.
        normal = paired_normal(generator, draws, len(self.residual_variance))[:, None]
        if request.joint:
            normal = request.normal(Stream.RED_NOISE, len(self.residual_variance), _CORRELATION_TIME * self.span)
        paths += normal * np.sqrt(self.residual_variance)

        growth = case.times / self.span * terms.rates.real.max(initial=0)
        paths[:, growth > _MOST_GROWTH] = np.nan
        return Draws(paths, 0)


def _rates_at(rates: tuple[Interpolant, ...], points: Array) -> Array:
    """The means and the standard deviations of the rates' parameters at `points`, as (2, n, P). P may be zero."""
    empty = np.zeros((2, len(points), 0))
    moments = [interpolant(points) for interpolant in rates]
    return np.concatenate([empty, *moments], axis=2)


def _design_of(terms: Terms, times: Array, inputs: Signal, span: float, input_sizes: Array) -> Design:
    """The design matrix of one run, for `terms` whose unit of time is `span`."""
    run = Run(times / span, scaled_inputs(inputs, 0.0, span, input_sizes), 0)
    return design(terms, [run], 1)


def _samples_of(run: Trajectory) -> Samples:
    return Samples(Training([run]))


def _rescaled(terms: Terms, factor: float) -> Terms:
    """The same rates, against a time whose unit is `factor` times as long."""
    return replace(terms, fixed=terms.fixed * factor, parameters=terms.parameters * factor)


def _fit_near(samples: Samples, guess: Terms) -> Projection:
    """The best fit near `guess`, whose frequencies may have moved together or one by one."""
    is_frequency = np.asarray(guess.frequency.any(axis=0))  # (P,)
    if is_frequency.any():
        guess = _scan_frequencies(samples, guess, is_frequency, _FREQUENCY_FACTORS)
    if is_frequency.sum() > 1:
        for only_one in np.diag(is_frequency)[is_frequency]:
            guess = _scan_frequencies(samples, guess, only_one, _SINGLE_FREQUENCY_FACTORS)
    return samples.optimise(guess)


def _scan_frequencies(samples: Samples, guess: Terms, is_scaled: Array, factors: Array) -> Terms:
    """Multiply the parameters marked in `is_scaled`, (P,), by each factor, and return the terms that fit best.

    Frequencies that the samples cannot resolve are skipped, but `guess` itself is always tried.
    """
    trials = [guess]
    for factor in factors:
        trial = replace(guess, parameters=guess.parameters * factor**is_scaled)
        if trial.rates.imag.max() < samples.highest_frequency:
            trials.append(trial)
    return min(map(samples.project, trials), key=lambda projection: projection.misfit).terms


def _track(
    runs: TrainingRuns, samples: list[Samples], first_run: int, terms: Terms
) -> tuple[float, dict[int, Projection]]:
    """Fit each run from its nearest fitted neighbour, outwards from `first_run`, whose span is the unit of `terms`.

    Returns the total score, and the fits by the index of their run.
    """
    points = runs.space.normalised(runs.points)

    def square_distance(pair: tuple[int, int]) -> float:
        return float(np.sum((points[pair[0]] - points[pair[1]]) ** 2))

    fits = {first_run: samples[first_run].optimise(terms)}
    while len(fits) < len(points):
        unfitted = [k for k in range(len(points)) if k not in fits]
        new, neighbour = min(product(unfitted, fits), key=square_distance)
        guess = _rescaled(fits[neighbour].terms, samples[new].span / samples[neighbour].span)
        fits[new] = _fit_near(samples[new], guess)
    return sum(samples[k].score(fit) for k, fit in fits.items()), fits


def _rate_estimates(samples: Samples, guess: Terms, span: float) -> tuple[Array, Array]:
    """One run's rates and their variances by Laplace's approximation, each (P,). The unit of time is `span`."""
    fit = samples.optimise(_rescaled(guess, samples.span / span))
    if not len(guess.parameters):
        return np.zeros(0), np.zeros(0)

    degrees_of_freedom = max(fit.residual.size - fit.amplitudes.size - len(guess.parameters), 1)
    noise = fit.misfit / degrees_of_freedom + samples.floor
    prior_precision = (_RATE_SD + np.abs(fit.terms.parameters)) ** -2.0
    precision = fit.normal_equations()[0] / noise + np.diag(prior_precision)
    variance = np.linalg.inv(precision).diagonal()

    to_span = span / samples.span
    return fit.terms.parameters * to_span, np.abs(variance) * to_span**2 + 1e-12


def _interpolated_rates(runs: TrainingRuns, guesses: list[Terms], span: float) -> tuple[Interpolant, ...]:
    """Estimate each run's rates from its guess, and interpolate each of the P over the parameters."""
    guessed_runs = zip(runs.trajectories, guesses, strict=True)
    estimates = np.array([_rate_estimates(_samples_of(run), guess, span) for run, guess in guessed_runs])  # (N, 2, P)
    interpolants = []
    for j in range(estimates.shape[2]):
        interpolant = Interpolant(
            runs.space, runs.points, values=estimates[:, 0, [j]], noise=np.ones(1), noise_scale=estimates[:, 1, j]
        )
        interpolants.append(interpolant.thinned())
    return tuple(interpolants)


def _interpolated_amplitudes(runs: TrainingRuns, matrices: list[Array]) -> tuple[Interpolant, Array, Array]:
    """Estimate each run's amplitudes by weighted ridge regression on its design matrix, and interpolate them.

    The interpolant is of L⁻¹ times the amplitudes, where L Lᵀ is the mean of the inverse Gram matrices, so that its
    errors are about independent. Returns it, L, (k, k), and the residual variance, (R,).
    """
    designed_runs = list(zip(matrices, runs.trajectories, strict=True))
    grams = np.array([matrix.T @ (matrix / run.noise_scale[:, None]) for matrix, run in designed_runs])
    grams += np.diag(_RIDGE * np.median(np.einsum("nkk->nk", grams), axis=0) + 1e-12)
    inverses = np.linalg.inv(grams)
    mixing = np.linalg.cholesky(inverses.mean(axis=0))
    unmixing = np.linalg.inv(mixing)
    width = len(mixing)

    combinations = []
    residual_variances = []
    for (matrix, run), inverse in zip(designed_runs, inverses, strict=True):
        amplitudes = inverse @ matrix.T @ (run.values / run.noise_scale[:, None])
        combinations.append((unmixing @ amplitudes).ravel())
        residuals = run.values - matrix @ amplitudes
        residual_variances.append(np.sum(residuals**2, axis=0) / max(len(matrix) - width, 1))
    residual_variance = np.mean(residual_variances, axis=0)

    interpolant = Interpolant(
        space=runs.space,
        points=runs.points,
        values=np.array(combinations),
        noise=np.tile(residual_variance, width),
        noise_scale=np.einsum("ij,njk,ik->n", unmixing, inverses, unmixing) / width,  # each run's mean variance
    )
    return interpolant.thinned(), mixing, residual_variance


def _member(
    family: str, runs: TrainingRuns, guesses: list[Terms], span: float, input_sizes: Array
) -> ParametricExponentials:
    """Fit the member to these `runs`, from a guess at the terms of each."""
    rates = _interpolated_rates(runs, guesses, span)

    # Each run's amplitudes are estimated at the interpolated rates, which are less noisy than its own.
    matrices = []
    for run_rates, run in zip(_rates_at(rates, runs.points)[0], runs.trajectories, strict=True):
        terms = replace(guesses[0], parameters=run_rates)
        matrices.append(_design_of(terms, run.times, run.inputs, span, input_sizes).values)
    amplitudes, mixing, residual_variance = _interpolated_amplitudes(runs, matrices)

    return ParametricExponentials(
        family=family,
        terms=guesses[0],
        span=span,
        input_sizes=input_sizes,
        rates=rates,
        amplitudes=amplitudes,
        mixing=mixing,
        residual_variance=np.maximum(residual_variance - 1.1 * runs.noise, 0),
    )


def choose_oscillators(runs: TrainingRuns, task: StudyTask) -> list[tuple[Member, Relearner]]:
    """The candidate with damped oscillations, decays and trends, if one fits."""
    return _choose(runs, fit_oscillators)


def choose_orbit(runs: TrainingRuns, task: StudyTask) -> list[tuple[Member, Relearner]]:
    """The candidate with harmonics of one frequency, if one fits."""
    return _choose(runs, fit_orbit)


def _starting_runs(points: Array) -> list[int]:
    """The index of the most central of the normalised `points`, and then of each that is farthest from those before."""
    chosen = [int(np.argmin(np.sum(points**2, axis=1)))]
    while len(chosen) < min(_STARTING_RUNS, len(points)):
        square_distances = np.sum((points[:, None] - points[chosen]) ** 2, axis=2)
        chosen.append(int(np.argmax(square_distances.min(axis=1))))
    return chosen


def _choose(runs: TrainingRuns, fit_run: Callable[[Training], Exponentials | None]) -> list[tuple[Member, Relearner]]:
    """Find terms in a few runs with `fit_run`, track each set over all the runs, and keep the set that scores best."""
    samples = [_samples_of(run) for run in runs.trajectories]

    starts = {}
    for k in _starting_runs(runs.space.normalised(runs.points)):
        if start := fit_run(Training([runs.trajectories[k]])):
            starts[k] = start

    tracks = []
    for k, start in starts.items():
        score, fits = _track(runs, samples, k, start.terms)
        if np.isfinite(score):
            tracks.append((score, fits, start.family))
    if not tracks:
        return []

    _, best_fits, family = max(tracks, key=lambda track: track[0])
    guesses = [_rescaled(best_fits[k].terms, runs.end / samples[k].span) for k in range(len(samples))]
    input_sizes = np.max([run_samples.input_sizes for run_samples in samples], axis=0)

    def learn(part: TrainingRuns, indices: Array) -> ParametricExponentials | None:
        try:
            return _member(family, part, [guesses[k] for k in indices], runs.end, input_sizes)
        except np.linalg.LinAlgError:  # terms that these runs cannot tell apart
            return None

    member = learn(runs, np.arange(len(samples)))
    return [(member, learn)] if member else []
