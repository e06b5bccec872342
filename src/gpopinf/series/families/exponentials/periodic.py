"""A periodic orbit: harmonics of one frequency, and perhaps a transient of the same harmonics that dies away."""

import numpy as np

from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.posterior import member_of
from gpopinf.series.families.exponentials.projection import Projection, Samples, samples_of
from gpopinf.series.families.exponentials.terms import Terms
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection
from gpopinf.statespace.red_noise import FIRST_ORDER

_HARMONICS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 38, 48)
_FEWEST_TURNS = 1.15  # in the span: with fewer, any curve is periodic
_WORTH_GROWING = 0.6  # of the variance: an orbit whose first harmonics leave more is none
_REPEATS = 2.0  # turns, for a cycle to be told from a swing of the noise
_CYCLE_HARMONICS = 3
_STRONG_PEAKS = 10  # the most that are looked at for a common divisor
_SETTLING = (-1.5, -6.0)  # growth rates from which to seek a transient
_MOST_SETTLING = 19  # harmonics, past which an orbit with a transient is grown no further


def enter_orbits(selection: ModelSelection) -> None:
    """The period is sought anew in each backtest. Where a full orbit forecasts badly, a plain cycle is tried."""
    entry = selection.enter(fit_orbit)
    if (entry is None or entry.error > selection.entries[0].error / 2) and len(_cycle(selection.training).fixed):
        selection.enter(fit_cycle)


def orbit(frequency: float, harmonics: int, settling: float | None = None, settled: int = 0) -> Terms:
    """λ = i k ω for k up to `harmonics`; then, after Floquet, λ = settling + i k ω for k up to `settled`."""
    multiples = np.arange(1.0, harmonics + 1)
    if settling is None:
        return Terms(0 * multiples, 0 * multiples[:, None], multiples[:, None], np.array([frequency]))
    multiples, maps = np.append(multiples, np.arange(settled + 1)), np.zeros((2, harmonics + settled + 1, 2))
    maps[0, harmonics:, 1], maps[1, :, 0] = 1, multiples
    return Terms(0 * multiples, maps[0], maps[1], np.array([frequency, settling]))


def first_harmonics(training: Training) -> Projection | None:
    """The best short series whose frequency is one of the strongest, or a half or a third of it. None if it is poor."""
    if first_harmonics not in training.memo:
        samples = samples_of(training)
        still = samples.project(Terms.none())
        peaks, powers = samples.peaks(still.residual)
        strong = peaks[:_STRONG_PEAKS][powers[:_STRONG_PEAKS] > powers[0] / 4]
        options = [(peaks[0] / divisor, 2 + divisor) for divisor in (1, 2, 3)] + [(peak, 3) for peak in strong[1:3]]
        multiples = strong / strong.min()
        if 3.5 < multiples.max() < _STRONG_PEAKS and np.allclose(multiples, multiples.round(), rtol=0, atol=0.1):
            options.append((strong.max() / round(multiples.max()), round(multiples.max()) + 1))  # as scaled modes are
        fits = [samples.polish(orbit(*each), 4) for each in options if each[0] > 2 * np.pi * _FEWEST_TURNS]
        best = min(fits, key=lambda fit: _merit(samples, fit), default=still)
        training.memo[first_harmonics] = best if best.misfit < _WORTH_GROWING * still.misfit else None
    found: Projection | None = training.memo[first_harmonics]
    return found


def fit_orbit(training: Training) -> Exponentials | None:
    """`first_harmonics`, with as many more as earn their price. None if there is no orbit."""
    if (first := first_harmonics(training)) is None:
        return None
    samples = samples_of(training)
    still = samples.project(Terms.none())
    best = first = samples.polish(orbit(first.terms.parameters[0], 1), 0) if _merit(samples, first) == np.inf else first
    fit, idle = first, 0
    for count in _HARMONICS:
        fit = samples.polish(orbit(best.terms.parameters[0], count), 3)
        best, idle = (fit, 0) if _merit(samples, fit) < _merit(samples, best) else (best, idle + (count > 3))
        if idle > 2 or np.mean(best.residual**2) < samples.floor:
            break
    best = max([samples.polish(best.terms), *_with_transient(samples, best)], key=samples.score)
    if best.terms.parameters[0] < 2 * np.pi * _FEWEST_TURNS or samples.score(best) < samples.score(still):
        return None
    return member_of("periodic", samples, best.terms, FIRST_ORDER)


def fit_cycle(training: Training) -> Exponentials:
    """A cycle among slow swings of noise, as the seasons are. A backtest too short to show it has the noise alone."""
    return member_of("periodic", samples_of(training), _cycle(training), FIRST_ORDER)


def _cycle(training: Training) -> Terms:
    """The strongest frequency that repeats, with a few harmonics, if it explains much of the data."""
    samples = samples_of(training)
    still = samples.project(Terms.none())
    peaks = samples.peaks(still.residual)[0]
    fits = [
        samples.polish(orbit(peak, count), 4)
        for peak in peaks[peaks > 2 * np.pi * _REPEATS][:1]
        for count in range(1, _CYCLE_HARMONICS + 1)
    ]
    best = max([still, *fits], key=samples.score)
    return (best if best.misfit < _WORTH_GROWING * still.misfit else still).terms


def _merit(samples: Samples, fit: Projection) -> float:
    variances = np.mean(fit.residual**2, axis=0) + 0.1 * np.mean(fit.residual**2) + samples.floor
    return samples.price(fit.terms, len(fit.amplitudes)) + len(fit.residual) / 2 * float(np.log(variances).sum())


def _with_transient(samples: Samples, steady: Projection) -> list[Projection]:
    frequency, count = steady.terms.parameters[0], len(steady.terms.fixed)
    starts = [samples.project(orbit(frequency, count, rate, min(count, 2))) for rate in _SETTLING]
    fit = samples.polish(min(starts, key=lambda start: start.misfit).terms, 8)
    if _merit(samples, fit) >= _merit(samples, steady):
        return []
    while count <= _MOST_SETTLING:
        more = samples.polish(
            orbit(fit.terms.parameters[0], count + 2, fit.terms.parameters[1], len(fit.terms.fixed) - count + 1), 6
        )
        if _merit(samples, more) >= _merit(samples, fit):
            break
        fit, count = more, count + 2
    return [fit]
