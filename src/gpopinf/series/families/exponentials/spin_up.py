"""The candidates of the family "periodic", and the fit of an orbit that is only reached after a spin-up.

A simulation that starts from rest is periodic in the later part of its data alone.
"""

from dataclasses import replace

import numpy as np

from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.oscillators import fit_resonances
from gpopinf.series.families.exponentials.periodic import first_harmonics, fit_cycle, fit_orbit, has_cycle
from gpopinf.series.families.exponentials.projection import samples_of
from gpopinf.series.families.exponentials.spun_up import SpunUp, split
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection

_SPIN_UP_SHARES = (0.82, 0.7, 0.55, 0.4, 0.25, 0.12)  # of the span
_FEWEST_SNAPSHOTS = 20  # after the spin-up, in each run
_FEWEST_PERIODS = 2.0  # after the spin-up: a shorter stretch of chaos often looks periodic
_REQUIRED_IMPROVEMENT = 3.0  # the factor by which leaving out the spin-up must cut an orbit's squared residual
_TOLERATED_WORSENING = 1.4  # the factor by which a shorter spin-up may raise it


def enter(selection: ModelSelection) -> None:
    """Enter the periodic models that are worth trying. Each backtest searches for its period anew."""
    training = selection.training

    # With inputs, a cycle may only be the inputs' own, and would end when they change. So it is left to the
    # family "latent", unless the user has excluded that.
    if training.driven and "latent" in selection.task.families:
        return

    # An orbit through all the data.
    orbit = selection.enter(fit_orbit)

    # A plain cycle in red noise, if there is no orbit or it forecasts badly.
    fallback = selection.entries[0]
    if (orbit is None or orbit.error > fallback.error / 2) and has_cycle(training):
        selection.enter(fit_cycle)

    # An orbit after a spin-up, if there are no inputs and the end is clearly more periodic than the whole.
    has_inputs = training.trajectories[0].inputs.width > 0
    if not has_inputs and not selection.is_settled() and _end_is_more_periodic(training):
        selection.enter(fit_spun_up)


def fit_spun_up(training: Training) -> SpunUp | None:
    """Fit an orbit after the shortest spin-up that does about as well as any longer one. None if no orbit fits."""
    best_orbit = None
    spin_up = 0.0
    least_variance = np.inf
    for share in _SPIN_UP_SHARES:
        late_part = _after_spin_up(training, share)
        if late_part is None:
            continue
        orbit = fit_orbit(late_part)
        if orbit is not None and _period_count(orbit) >= _FEWEST_PERIODS:
            variance = _residual_variance(orbit)
            if variance > _TOLERATED_WORSENING * least_variance:
                break
            best_orbit = orbit
            spin_up = share * training.span
            least_variance = min(least_variance, variance)

    if best_orbit is None:
        return None
    return SpunUp(transient=_fit_transient(training, spin_up, best_orbit), orbit=best_orbit, spin_up=spin_up)


def _fit_transient(training: Training, spin_up: float, orbit: Exponentials) -> Exponentials:
    """Fit red noise to the data of the spin-up, with at least the measurement noise that the orbit has shown.

    A smooth curve through few snapshots can hide that noise.
    """
    early_runs = [split(run, spin_up)[0] for run in training.trajectories]
    transient = fit_resonances(replace(training, trajectories=early_runs, memo={}))

    processes = []
    for process, orbit_noise in zip(transient.processes, orbit.noise.tolist(), strict=True):
        if not process.is_white:
            process = replace(process, ratio=max(process.noise, orbit_noise) / process.variance)
        processes.append(process)
    return replace(transient, processes=tuple(processes))


def _end_is_more_periodic(training: Training) -> bool:
    """Whether a short Fourier series fits the data after a long spin-up much better than it fits all of them."""
    late_parts = []
    for share in _SPIN_UP_SHARES[:3]:
        if late_part := _after_spin_up(training, share):
            late_parts.append(late_part)
    if len(late_parts) == 3:
        del late_parts[1]  # only the shortest and the longest are examined

    limit = _unexplained_share(training) / _REQUIRED_IMPROVEMENT
    return any(_unexplained_share(part, _FEWEST_PERIODS) < limit for part in late_parts)


def _after_spin_up(training: Training, share: float) -> Training | None:
    """The training data after this `share` of the span. None if too little of any run is left."""
    key = (_after_spin_up, share)
    if key not in training.memo:
        runs = [split(run, share * training.span)[1] for run in training.trajectories]
        is_enough = all(len(run.times) >= _FEWEST_SNAPSHOTS and np.ptp(run.times) for run in runs)
        training.memo[key] = replace(training, trajectories=runs, memo={}) if is_enough else None
    late_part: Training | None = training.memo[key]
    return late_part


def _unexplained_share(training: Training, fewest_periods: float = 0.0) -> float:
    """The share of the variance that an orbit's first harmonics leave. It is one if they repeat too seldom."""
    samples = samples_of(training)
    fit = first_harmonics(training)
    if fit is None or fit.terms.parameters[0] < 2 * np.pi * fewest_periods:
        return 1.0
    degrees_of_freedom = max(len(fit.residual) - len(fit.amplitudes), 1)
    return float(fit.misfit / degrees_of_freedom / samples.values.var(axis=0).sum())


def _residual_variance(orbit: Exponentials) -> float:
    """The variance that the orbit leaves to red and white noise, summed over the coordinates."""
    return sum(process.variance + process.noise for process in orbit.processes)


def _period_count(orbit: Exponentials) -> float:
    """The number of periods in the data to which the orbit was fitted."""
    return float(orbit.terms.parameters[0] / (2 * np.pi))
