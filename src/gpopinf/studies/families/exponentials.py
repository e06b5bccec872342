"""Sums of exponentials whose rates and amplitudes are Gaussian processes of the parameters. States may be hidden.

    y(t; μ) = c(μ) + Re Σⱼ aⱼ(μ) exp(λⱼ(μ) t) + the response to the inputs

The terms are found in one run, and followed from each run to its nearest neighbour.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
from gpopinf.series.families.exponentials.projection import Projection, Samples, on_own_clock
from gpopinf.series.families.exponentials.terms import Design, Run, Terms, design
from gpopinf.series.member import Member, Request, Training
from gpopinf.studies.interpolant import Interpolant
from gpopinf.studies.task import Relearner, StudyTask, TrainingRuns

_STRETCHES = np.geomspace(1 / 2.5, 2.5, 61)  # by which the frequencies may differ from a neighbour's
_SEEDS = 3  # runs in which terms are sought
_RATE_SD = 3.0  # in radians or e-foldings over the span: a rate that is less certain than this was not found at all
_RIDGE = 1e-6  # on normalised functions, so that terms do not cancel at huge amplitudes
_MEMORY = 0.1  # of the span, for the signal that the terms leave
_FASTEST_GROWTH = 30.0  # e-foldings, past which a draw is unstable anyway


@dataclass(frozen=True)
class ParametricExponentials(Member):
    """The amplitudes are interpolated in combinations that the data determine independently."""

    family: str
    terms: Terms
    span: float
    input_sizes: Array
    rates: tuple[Interpolant, ...]  # one for each of the terms' parameters
    amplitudes: Interpolant  # of k · R values
    mixing: Array  # (k, k), from those combinations to the amplitudes
    rough: Array  # (R,), the variance of the signal that the terms leave

    extrapolates = True

    @property
    def size(self) -> int:
        """Two states for each oscillation, and one for each decay."""
        return len(self.terms.fixed) + int(self.terms.oscillating.sum())

    def describe(self) -> Phrase:
        """How many terms of each kind."""
        waves = int(self.terms.oscillating.sum())
        text = "{waves:#oscillation} and {decays:#decay}, whose rates and sizes vary with the parameters"
        return Phrase(text, {"waves": waves, "decays": len(self.terms.fixed) - waves})

    def draw(self, request: Request) -> Draws:
        """Linear in the errors of the rates, so the mean keeps its amplitude and the band grows with the lead."""
        case, draws, seed = request.scenario, request.draws, request.seed
        rates, rate_sd = _rates_at(self.rates, case.parameters[None])
        terms = replace(self.terms, parameters=rates[0])
        functions = _functions(terms, case.times, case.inputs, self.span, self.input_sizes)
        mean, sd = (each.reshape(len(self.mixing), -1) for each in self.amplitudes(case.parameters[None]))
        generator, mixed = Stream.PARAMETRIC_TERMS.generator(seed), functions.values @ self.mixing
        paths = mixed @ (mean + sd * paired_normal(generator, draws, mean.size).reshape(draws, *mean.shape))
        change = functions.by_parameters(terms, self.mixing @ mean)
        paths += np.tensordot(paired_normal(generator, draws, rates.size) * rate_sd, change, 1)
        normal = paired_normal(generator, draws, len(self.rough))[:, None]
        if request.joint:
            normal = request.normal(Stream.RED_NOISE, len(self.rough), _MEMORY * self.span)
        paths += normal * np.sqrt(self.rough)
        paths[:, case.times / self.span * terms.rates.real.max(initial=0) > _FASTEST_GROWTH] = np.nan
        return Draws(paths, 0)


def _rates_at(rates: tuple[Interpolant, ...], points: Array) -> Array:
    """(2, n, P): their means and standard deviations."""
    return np.concatenate([np.zeros((2, len(points), 0)), *(each(points) for each in rates)], axis=2)


def _functions(terms: Terms, times: Array, inputs: Signal, span: float, sizes: Array) -> Design:
    return design(terms, [Run(times / span, on_own_clock(inputs, 0.0, span, sizes), 0)], 1)


def _stretched(terms: Terms, factor: float) -> Terms:
    """The same rates, against a time whose unit is `factor` times as long."""
    return replace(terms, fixed=terms.fixed * factor, parameters=terms.parameters * factor)


def _followed(samples: Samples, guess: Terms) -> Projection:
    """The best fit near `guess`, whose frequencies may have moved together or one by one."""
    turning = guess.frequency.any(axis=0)
    for moving in [turning] * bool(turning.any()) + list(np.diag(turning)[turning]) * bool(turning.sum() > 1):
        factors = _STRETCHES if moving is turning else _STRETCHES[20:41]
        trials = [guess, *(replace(guess, parameters=guess.parameters * factor**moving) for factor in factors)]
        resolved = [each for each in trials if each is guess or each.rates.imag.max() < samples.highest_frequency]
        guess = min(map(samples.project, resolved), key=lambda each: each.misfit).terms
    return samples.polish(guess)


def _track(runs: TrainingRuns, samples: list[Samples], seed: int, terms: Terms) -> tuple[float, dict[int, Projection]]:
    """Each run's fit, from the `seed` run outwards, and their total score. The `terms` are in the seed's own span."""
    unit, fits = runs.space.unit(runs.points), {seed: samples[seed].polish(terms)}
    while len(fits) < len(unit):
        pairs = ((new, old) for new in range(len(unit)) if new not in fits for old in fits)
        new, old = min(pairs, key=lambda pair: float(np.sum((unit[pair[0]] - unit[pair[1]]) ** 2)))
        fits[new] = _followed(samples[new], _stretched(fits[old].terms, samples[new].span / samples[old].span))
    return sum(samples[k].score(fit) for k, fit in fits.items()), fits


def _with_errors(samples: Samples, terms: Terms, span: float) -> tuple[Array, Array]:
    """One run's rates and their variances, each (P,), per `span`."""
    fit, factor = samples.polish(_stretched(terms, samples.span / span)), span / samples.span
    if not len(terms.parameters):
        return np.zeros(0), np.zeros(0)
    noise = fit.misfit / max(fit.residual.size - fit.amplitudes.size - len(terms.parameters), 1) + samples.floor
    prior = (_RATE_SD + np.abs(fit.terms.parameters)) ** -2.0
    variance = np.linalg.inv(fit.normal_equations()[0] / noise + np.diag(prior)).diagonal()
    return fit.terms.parameters * factor, np.abs(variance) * factor**2 + 1e-12


def _member(family: str, runs: TrainingRuns, guesses: list[Terms], span: float, sizes: Array) -> ParametricExponentials:
    """Each run's amplitudes are found at the interpolated rates, which are steadier than its own."""
    found = np.array(
        [_with_errors(_samples(run), own, span) for run, own in zip(runs.trajectories, guesses, strict=True)]
    )
    rates = tuple(
        Interpolant(runs.space, runs.points, found[:, 0, [k]], np.ones(1), found[:, 1, k]).affordable()
        for k in range(found.shape[2])
    )
    tables = [
        _functions(replace(guesses[0], parameters=own), run.times, run.inputs, span, sizes).values
        for own, run in zip(_rates_at(rates, runs.points)[0], runs.trajectories, strict=True)
    ]
    grams = np.array(
        [table.T @ (table / run.noise_scale[:, None]) for table, run in zip(tables, runs.trajectories, strict=True)]
    )
    grams += np.diag(_RIDGE * np.median(np.einsum("nkk->nk", grams), axis=0) + 1e-12)
    inverses = np.linalg.inv(grams)
    mixing = np.linalg.cholesky(inverses.mean(axis=0))
    unmixing, combinations, squares = np.linalg.inv(mixing), [], []
    for table, inverse, run in zip(tables, inverses, runs.trajectories, strict=True):
        amplitudes = inverse @ table.T @ (run.values / run.noise_scale[:, None])
        combinations.append((unmixing @ amplitudes).ravel())
        squares.append(np.sum((run.values - table @ amplitudes) ** 2, axis=0) / max(len(table) - len(mixing), 1))
    noise_scale, residual = (
        np.einsum("ij,njk,ik->n", unmixing, inverses, unmixing) / len(mixing),
        np.mean(squares, axis=0),
    )
    interpolant = Interpolant(
        runs.space, runs.points, np.array(combinations), np.tile(residual, len(mixing)), noise_scale
    ).affordable()
    rough = np.maximum(residual - 1.1 * runs.noise, 0)
    return ParametricExponentials(family, guesses[0], span, sizes, rates, interpolant, mixing, rough)


def _samples(run: Trajectory) -> Samples:
    return Samples(Training([run]))


def choose_oscillators(runs: TrainingRuns, task: StudyTask) -> list[tuple[Member, Relearner]]:
    """Damped oscillators, decays and trends."""
    return _choose(runs, fit_oscillators)


def choose_orbit(runs: TrainingRuns, task: StudyTask) -> list[tuple[Member, Relearner]]:
    """Harmonics of one frequency."""
    return _choose(runs, fit_orbit)


def _choose(runs: TrainingRuns, find: Callable[[Training], Exponentials | None]) -> list[tuple[Member, Relearner]]:
    """Of the terms that `find` gives for the most central run and two far ones, those that suit all the runs best."""
    samples, unit = [_samples(each) for each in runs.trajectories], runs.space.unit(runs.points)
    seeds = [int(np.argmin(np.sum(unit**2, axis=1)))]
    while len(seeds) < min(_SEEDS, len(unit)):
        seeds.append(int(np.argmax(np.sum((unit[:, None] - unit[seeds]) ** 2, axis=2).min(axis=1))))
    found = {seed: member for seed in seeds if (member := find(Training([runs.trajectories[seed]])))}
    tracks = [(*_track(runs, samples, seed, member.terms), member.family) for seed, member in found.items()]
    if not (tracks := [each for each in tracks if np.isfinite(each[0])]):
        return []
    _, fits, family = max(tracks, key=lambda each: each[0])
    guesses = [_stretched(fits[k].terms, runs.end / samples[k].span) for k in range(len(unit))]
    sizes = np.max([each.input_sizes for each in samples], axis=0)

    def learn(part: TrainingRuns, numbers: Array) -> ParametricExponentials | None:
        try:
            return _member(family, part, [guesses[k] for k in numbers], runs.end, sizes)
        except np.linalg.LinAlgError:  # terms that these runs cannot tell apart
            return None

    return [(whole, learn)] if (whole := learn(runs, np.arange(len(unit)))) else []
