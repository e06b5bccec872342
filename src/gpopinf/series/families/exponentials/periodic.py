"""The fit of a periodic orbit: harmonics of one frequency, and perhaps a decaying transient of the same harmonics."""

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.posterior import member_of
from gpopinf.series.families.exponentials.projection import Projection, Samples, samples_of
from gpopinf.series.families.exponentials.terms import Terms
from gpopinf.series.member import Training
from gpopinf.statespace.red_noise import FIRST_ORDER

_HARMONIC_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 38, 48)
_FEWEST_ORBIT_PERIODS = 1.15  # in the span: with fewer, any curve is periodic
_FEWEST_CYCLE_PERIODS = 2.0  # in the span, for a cycle to be told from a swing of the noise
_MOST_UNEXPLAINED = 0.6  # of the variance: if the first harmonics leave more, there is no orbit
_MOST_CYCLE_HARMONICS = 3
_MOST_STRONG_PEAKS = 10  # that are examined for a common divisor
_STARTING_TRANSIENT_RATES = (-1.5, -6.0)
_MOST_TRANSIENT_HARMONICS = 19  # past which an orbit with a transient is extended no further


def fit_orbit(training: Training) -> Exponentials | None:
    """Fit an orbit: `first_harmonics`, and as many more as are worth their penalty. None if there is no orbit."""
    first = first_harmonics(training)
    if first is None:
        return None
    samples = samples_of(training)
    constant = samples.project(Terms.none())

    steady = _with_more_harmonics(samples, first)
    candidates = [samples.optimise(steady.terms)]
    if with_transient := _with_transient(samples, steady):
        candidates.append(with_transient)
    best = max(candidates, key=samples.score)

    frequency = best.terms.parameters[0]
    if frequency < 2 * np.pi * _FEWEST_ORBIT_PERIODS or samples.score(best) < samples.score(constant):
        return None
    return member_of("periodic", samples, best.terms, FIRST_ORDER)


def fit_cycle(training: Training) -> Exponentials:
    """Fit a cycle among slow swings of noise, such as the seasons. Data too short to show it get the noise alone."""
    return member_of("periodic", samples_of(training), _cycle_terms(training), FIRST_ORDER)


def has_cycle(training: Training) -> bool:
    """Whether `fit_cycle` would find more than noise."""
    return len(_cycle_terms(training).fixed) > 0


def first_harmonics(training: Training) -> Projection | None:
    """The best short Fourier series at one of the strongest frequencies, or at a divisor. None if it fits poorly."""
    if first_harmonics not in training.memo:
        samples = samples_of(training)
        constant = samples.project(Terms.none())
        fits = []
        for frequency, harmonics in _starting_series(*samples.peaks(constant.residual)):
            if frequency > 2 * np.pi * _FEWEST_ORBIT_PERIODS:
                fits.append(samples.optimise(_orbit_terms(frequency, harmonics), iterations=4))
        best = min(fits, key=lambda fit: _cost(samples, fit), default=constant)
        training.memo[first_harmonics] = best if best.misfit < _MOST_UNEXPLAINED * constant.misfit else None
    result: Projection | None = training.memo[first_harmonics]
    return result


def _starting_series(peaks: Array, powers: Array) -> list[tuple[float, int]]:
    """The fundamental frequencies to try, each with a number of harmonics, from the peaks of the periodogram."""
    # The strongest peak may be the first, second or third harmonic.
    starts = [(peaks[0] / divisor, 2 + divisor) for divisor in (1, 2, 3)]

    is_strong = powers[:_MOST_STRONG_PEAKS] > powers[0] / 4
    strong_peaks = peaks[:_MOST_STRONG_PEAKS][is_strong]
    starts += [(peak, 3) for peak in strong_peaks[1:3]]

    # Many harmonics may be about equally strong, as they are in scaled modes.
    multiples = strong_peaks / strong_peaks.min()
    if 3.5 < multiples.max() < _MOST_STRONG_PEAKS and np.allclose(multiples, multiples.round(), rtol=0, atol=0.1):
        highest_harmonic = round(multiples.max())
        starts.append((strong_peaks.max() / highest_harmonic, highest_harmonic + 1))
    return starts


def _orbit_terms(frequency: float, harmonics: int) -> Terms:
    """The rates λ = i k ω for k = 1 … `harmonics`. The one parameter is the `frequency` ω."""
    return Terms(
        fixed=np.zeros(harmonics),
        growth=np.zeros((harmonics, 1)),
        frequency=np.arange(1.0, harmonics + 1)[:, None],
        parameters=np.array([frequency]),
    )


def _transient_orbit_terms(frequency: float, harmonics: int, growth: float, transient_harmonics: int) -> Terms:
    """The rates of an orbit, and then λ = σ + i k ω for k = 0 … `transient_harmonics`, as in Floquet theory.

    The two parameters are the `frequency` ω and the transient's `growth` rate σ.
    """
    multiples = np.append(np.arange(1.0, harmonics + 1), np.arange(transient_harmonics + 1))
    growth_map, frequency_map = np.zeros((2, len(multiples), 2))
    growth_map[harmonics:, 1] = 1
    frequency_map[:, 0] = multiples
    return Terms(
        fixed=np.zeros(len(multiples)),
        growth=growth_map,
        frequency=frequency_map,
        parameters=np.array([frequency, growth]),
    )


def _cost(samples: Samples, fit: Projection) -> float:
    """The penalised negative log likelihood, for white noise with a variance for each coordinate."""
    variances = np.mean(fit.residual**2, axis=0) + 0.1 * np.mean(fit.residual**2) + samples.floor
    penalty = samples.penalty(fit.terms, len(fit.amplitudes))
    return penalty + len(fit.residual) / 2 * float(np.log(variances).sum())


def _with_more_harmonics(samples: Samples, first: Projection) -> Projection:
    """The orbit of least cost among `first` and ever longer series at about its frequency."""
    best = first
    if _cost(samples, first) == np.inf:  # it has too many unknowns for the data
        best = samples.optimise(_orbit_terms(first.terms.parameters[0], 1), iterations=0)

    failures = 0
    for harmonics in _HARMONIC_COUNTS:
        fit = samples.optimise(_orbit_terms(best.terms.parameters[0], harmonics), iterations=3)
        if _cost(samples, fit) < _cost(samples, best):
            best = fit
            failures = 0
        elif harmonics > 3:
            failures += 1
        if failures > 2 or np.mean(best.residual**2) < samples.floor:
            break
    return best


def _with_transient(samples: Samples, steady: Projection) -> Projection | None:
    """The `steady` orbit with a decaying transient, and perhaps more harmonics. None if that lowers no cost."""
    harmonics = len(steady.terms.fixed)
    transient_harmonics = min(harmonics, 2)
    starts = []
    for growth in _STARTING_TRANSIENT_RATES:
        terms = _transient_orbit_terms(steady.terms.parameters[0], harmonics, growth, transient_harmonics)
        starts.append(samples.project(terms))
    best_start = min(starts, key=lambda start: start.misfit)
    best = samples.optimise(best_start.terms, iterations=8)
    if _cost(samples, best) >= _cost(samples, steady):
        return None

    while harmonics <= _MOST_TRANSIENT_HARMONICS:
        harmonics += 2
        transient_harmonics += 2
        frequency, growth = best.terms.parameters
        terms = _transient_orbit_terms(frequency, harmonics, growth, transient_harmonics)
        longer = samples.optimise(terms, iterations=6)
        if _cost(samples, longer) >= _cost(samples, best):
            break
        best = longer
    return best


def _cycle_terms(training: Training) -> Terms:
    """A few harmonics of the strongest frequency that repeats, if they explain much of the data. Otherwise none."""
    samples = samples_of(training)
    constant = samples.project(Terms.none())
    peaks, _ = samples.peaks(constant.residual)
    repeating_peaks = peaks[peaks > 2 * np.pi * _FEWEST_CYCLE_PERIODS]

    fits = [constant]
    if len(repeating_peaks):
        for harmonics in range(1, _MOST_CYCLE_HARMONICS + 1):
            fits.append(samples.optimise(_orbit_terms(repeating_peaks[0], harmonics), iterations=4))
    best = max(fits, key=samples.score)
    return best.terms if best.misfit < _MOST_UNEXPLAINED * constant.misfit else constant.terms
