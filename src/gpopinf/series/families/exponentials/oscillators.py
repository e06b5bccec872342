"""Damped oscillators, decays and trends, added one at a time where the residual has most power; or red noise alone."""

from functools import partial

import numpy as np

from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.posterior import member_of
from gpopinf.series.families.exponentials.projection import Projection, Samples, samples_of
from gpopinf.series.families.exponentials.terms import Terms
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection
from gpopinf.statespace.red_noise import FIRST_ORDER, SECOND_ORDER

_MOST_TERMS = 14
_DRIVEN_TERMS = (2, 5)
_PATIENCE = 2  # terms that may fail to raise the score, as the first of several strong ones can
_TREND = -0.01  # the growth rate of a term that, with the constant, is a straight line
_WINDOWS = (0.0, -4.0)  # growth rates under which to look for a frequency: lasting, and soon gone
_DECAYS = (-1.0, -4.0, -16.0)
_NOISY = 1e-6  # the leading mode's share of noise, above which even a settled selection gains from a second opinion
_PROMISING = 0.7  # of the fallback's miss
_SIGNIFICANT = 2.5  # standard errors, within which an oscillation counts as undamped


def enter(selection: ModelSelection) -> None:
    """Terms are sought anew in each backtest. Close frequencies pass for damping, so undamped ones are tried apart.

    A driven plant gets short sums, as long ones go on to imitate any smooth disturbance.
    """
    if selection.training.driven:
        for count in _DRIVEN_TERMS:
            entry = selection.enter(partial(fit_oscillators, most_terms=count))
            if not entry or selection.settled or entry.member.size < count:
                break
        return
    noisy = selection.task.spectrum.noise[0] > _NOISY * selection.task.spectrum.energy[0]
    # An orbit's transient can imitate a damped oscillation within the data, with terms that later cease to cancel.
    settling = any(
        isinstance(each.member, Exponentials) and each.member.terms.growth.any() for each in selection.entries
    )
    if noisy or settling or not selection.settled:
        entry = selection.enter(fit_oscillators)
        if entry and not selection.settled and entry.error < _PROMISING * selection.entries[0].error:
            selection.enter(partial(fit_oscillators, damped=False))


def fit_oscillators(training: Training, damped: bool = True, most_terms: int = _MOST_TERMS) -> Exponentials | None:
    """The sum with the best score along a greedy path. None if no term earns its price."""
    samples = samples_of(training)
    best = fit = samples.project(Terms.none())
    top, idle = samples.score(fit), 0
    while idle <= _PATIENCE and len(fit.terms.fixed) < most_terms and np.mean(fit.residual**2) > samples.floor:
        fit = _with_another_term(samples, fit, damped)
        if not np.isfinite(score := samples.score(fit)):
            break
        best, top, idle = (fit, score, 0) if score > top else (best, top, idle + 1 + _looks_white(fit))
    if not len(best.terms.fixed):
        return None
    terms = _undamped(samples, best).terms if damped else best.terms.with_free_growth()  # assumed zero, not found so
    return member_of("oscillators", samples, terms, FIRST_ORDER)


def _looks_white(fit: Projection) -> bool:
    return bool(np.vdot(fit.residual[1:], fit.residual[:-1]) < 0.1 * fit.misfit)


def _with_another_term(samples: Samples, fit: Projection, damped: bool) -> Projection:
    def merit(trial: Projection) -> float:
        price = samples.price(trial.terms, len(trial.amplitudes))
        return price + trial.residual.size / 2 * np.log(trial.misfit + 1e-300)

    waves = [
        fit.terms.plus(growth, samples.peaks(fit.residual, growth)[0][0], free=damped)
        for growth in _WINDOWS[: 1 + damped]
    ]
    decays = [fit.terms.plus(rate) for rate in _DECAYS]
    lines = [_TREND, 0.0][: 1 + (len(samples.runs) > 1)]  # several runs may each have an offset of their own
    decays += [
        fit.terms.plus(rate, free=False) for rate in lines if rate not in fit.terms.fixed[~fit.terms.oscillating]
    ]
    starts = [min(map(samples.project, options), key=merit) for options in (waves, decays)]
    gains = [fit.misfit - start.misfit for start in starts]
    trials = [
        samples.polish(start.terms, 3) for start, gain in zip(starts, gains, strict=True) if gain >= max(gains) / 5
    ]
    return samples.polish(min(trials or starts, key=merit).terms, 12)


def _undamped(samples: Samples, fit: Projection) -> Projection:
    """With the oscillations' growth rates set to zero where the data allow it, as a rate's error grows with lead."""
    if not len(fit.terms.parameters):
        return fit
    variance = np.linalg.pinv(fit.normal_equations()[0], hermitian=True).diagonal() * np.mean(fit.residual**2)
    idle = fit.terms.growth[fit.terms.oscillating].any(axis=0) & (fit.terms.parameters**2 < _SIGNIFICANT**2 * variance)
    terms = fit.terms
    for parameter in np.flatnonzero(idle)[::-1]:
        terms = terms.without(int(parameter))
    steady = samples.polish(terms) if idle.any() else fit
    return steady if steady.misfit < fit.misfit * (1 + _SIGNIFICANT**2 * idle.sum() / fit.residual.size) else fit


def fit_fallback(training: Training) -> Exponentials:
    """First-order red noise: persistence at short leads, and climatology at long ones."""
    return member_of("fallback", samples_of(training), Terms.none(), FIRST_ORDER)


def fit_resonances(training: Training) -> Exponentials:
    """Oscillators driven by noise, whose hidden velocities carry each coordinate on for a while."""
    return member_of("noise", samples_of(training), Terms.none(), SECOND_ORDER)


def enter_noise(selection: ModelSelection) -> None:
    """One candidate, unless another is already as good as the data allow."""
    if not selection.settled:
        selection.enter(fit_resonances)
