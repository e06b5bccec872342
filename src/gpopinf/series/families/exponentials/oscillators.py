"""The families "oscillators", "noise" and "fallback".

The first is a sum of damped oscillations, decays and trends, which are added one at a time where the residual has
the most power. The other two are red noise alone.
"""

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
_DRIVEN_TERM_LIMITS = (2, 5)
_PATIENCE = 2  # terms that may fail to raise the score, as the first of several strong ones can
_TREND_RATE = -0.01  # the growth rate of a term that, with the constant, makes a straight line
_TRANSIENT_WINDOW_RATE = -4.0  # the growth rate of the window under which a short-lived oscillation is sought
_STARTING_DECAY_RATES = (-1.0, -4.0, -16.0)
_NOISY_SHARE = 1e-6  # of noise in the leading mode, above which even a settled selection gains from another member
_PROMISING_ERROR = 0.7  # relative to the fallback's error
_SIGNIFICANT_DAMPING = 2.5  # standard errors, within which an oscillation counts as undamped


def enter(selection: ModelSelection) -> None:
    """Enter the sums of oscillations that are worth trying. Each backtest searches for its terms anew."""
    if selection.training.driven:
        _enter_short_sums(selection)
        return

    # A sum of damped terms, unless the selection is settled and nothing speaks for a further member.
    if not _is_noisy(selection) and not _has_transient_entry(selection) and selection.is_settled():
        return
    damped = selection.enter(fit_oscillators)

    # A sum of undamped terms, if the damped one shows promise: close frequencies can be mistaken for damping.
    fallback = selection.entries[0]
    if damped and not selection.is_settled() and damped.error < _PROMISING_ERROR * fallback.error:
        selection.enter(partial(fit_oscillators, damped=False))


def enter_noise(selection: ModelSelection) -> None:
    """Enter second-order red noise, unless another candidate is already as good as the data allow."""
    if not selection.is_settled():
        selection.enter(fit_resonances)


def _enter_short_sums(selection: ModelSelection) -> None:
    """Enter ever longer sums for a driven plant, but no long one, which would imitate any smooth disturbance."""
    for most_terms in _DRIVEN_TERM_LIMITS:
        entry = selection.enter(partial(fit_oscillators, most_terms=most_terms))
        if not entry or selection.is_settled() or entry.member.size < most_terms:
            break


def _is_noisy(selection: ModelSelection) -> bool:
    spectrum = selection.task.spectrum
    return bool(spectrum.noise[0] > _NOISY_SHARE * spectrum.energy[0])


def _has_transient_entry(selection: ModelSelection) -> bool:
    """Whether an orbit with a transient has been entered.

    Such a transient can imitate a damped oscillation within the data, with terms that later cease to cancel.
    """
    members = [entry.member for entry in selection.entries]
    return any(isinstance(member, Exponentials) and member.terms.growth.any() for member in members)


def fit_oscillators(training: Training, damped: bool = True, most_terms: int = _MOST_TERMS) -> Exponentials | None:
    """Fit the sum with the best score along a greedy forward selection. None if no term is worth its penalty."""
    samples = samples_of(training)
    fit = samples.project(Terms.none())
    best = fit
    best_score = samples.score(fit)
    failures = 0
    while failures <= _PATIENCE and len(fit.terms.fixed) < most_terms and np.mean(fit.residual**2) > samples.floor:
        fit = _with_another_term(samples, fit, damped)
        score = samples.score(fit)
        if not np.isfinite(score):
            break
        if score > best_score:
            best = fit
            best_score = score
            failures = 0
        else:
            failures += 2 if _has_white_residual(fit) else 1
    if not len(best.terms.fixed):
        return None

    # Growth rates that were only assumed to be zero still get their uncertainty.
    terms = _without_insignificant_damping(samples, best).terms if damped else best.terms.with_free_growth()
    return member_of("oscillators", samples, terms, FIRST_ORDER)


def fit_fallback(training: Training) -> Exponentials:
    """Fit first-order red noise, which gives persistence at short leads and climatology at long ones."""
    return member_of("fallback", samples_of(training), Terms.none(), FIRST_ORDER)


def fit_resonances(training: Training) -> Exponentials:
    """Fit oscillators driven by noise, whose hidden velocities carry each coordinate on for a while."""
    return member_of("noise", samples_of(training), Terms.none(), SECOND_ORDER)


def _has_white_residual(fit: Projection) -> bool:
    """Whether the residual's lag-one correlation is below 0.1."""
    return bool(np.vdot(fit.residual[1:], fit.residual[:-1]) < 0.1 * fit.misfit)


def _with_another_term(samples: Samples, fit: Projection, damped: bool) -> Projection:
    """`fit` with the better of one more oscillation and one more decay, and with all its rates optimised again."""

    def cost(trial: Projection) -> float:
        """The penalised negative log likelihood, for white noise of one variance."""
        penalty = samples.penalty(trial.terms, len(trial.amplitudes))
        return penalty + trial.residual.size / 2 * np.log(trial.misfit + 1e-300)

    best_oscillation = min(map(samples.project, _oscillation_starts(samples, fit, damped)), key=cost)
    best_decay = min(map(samples.project, _decay_starts(samples, fit)), key=cost)
    starts = [best_oscillation, best_decay]

    # A start that gains far less than the other is not worth optimising.
    gains = [fit.misfit - start.misfit for start in starts]
    trials = []
    for start, gain in zip(starts, gains, strict=True):
        if gain >= max(gains) / 5:
            trials.append(samples.optimise(start.terms, iterations=3))
    best = min(trials or starts, key=cost)
    return samples.optimise(best.terms, iterations=12)


def _oscillation_starts(samples: Samples, fit: Projection, damped: bool) -> list[Terms]:
    """The terms of `fit` plus the residual's strongest lasting oscillation, or its strongest short-lived one."""
    growth_rates = [0.0, _TRANSIENT_WINDOW_RATE] if damped else [0.0]
    starts = []
    for growth in growth_rates:
        frequencies, _ = samples.peaks(fit.residual, growth)
        starts.append(fit.terms.plus(growth, frequencies[0], free=damped))
    return starts


def _decay_starts(samples: Samples, fit: Projection) -> list[Terms]:
    """The terms of `fit` plus a decay, a trend or an offset."""
    starts = [fit.terms.plus(rate) for rate in _STARTING_DECAY_RATES]
    fixed_rates = [_TREND_RATE]
    if len(samples.runs) > 1:
        fixed_rates.append(0.0)  # each run may have an offset of its own
    for rate in fixed_rates:
        if rate not in fit.terms.fixed[~fit.terms.oscillating]:
            starts.append(fit.terms.plus(rate, free=False))
    return starts


def _without_insignificant_damping(samples: Samples, fit: Projection) -> Projection:
    """`fit` with the oscillations' growth rates fixed at zero where the data allow it.

    The effect of an error in a rate grows with the lead time, so a rate is only kept if it is significant.
    """
    if not len(fit.terms.parameters):
        return fit
    curvature, _ = fit.normal_equations()
    variances = np.linalg.pinv(curvature, hermitian=True).diagonal() * np.mean(fit.residual**2)
    is_damping = fit.terms.growth[fit.terms.oscillating].any(axis=0)
    is_dropped = is_damping & (fit.terms.parameters**2 < _SIGNIFICANT_DAMPING**2 * variances)
    if not is_dropped.any():
        return fit

    terms = fit.terms
    for parameter in np.flatnonzero(is_dropped)[::-1]:
        terms = terms.without(int(parameter))
    undamped = samples.optimise(terms)
    tolerated_misfit = fit.misfit * (1 + _SIGNIFICANT_DAMPING**2 * is_dropped.sum() / fit.residual.size)
    return undamped if undamped.misfit < tolerated_misfit else fit
