"""A periodic orbit in the later part of the data alone, as in a simulation that starts from rest."""

from dataclasses import replace

import numpy as np

from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.oscillators import fit_resonances
from gpopinf.series.families.exponentials.periodic import enter_orbits, first_harmonics, fit_orbit
from gpopinf.series.families.exponentials.projection import samples_of
from gpopinf.series.families.exponentials.spun_up import SpunUp, split
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection

_SPIN_UPS = (0.82, 0.7, 0.55, 0.4, 0.25, 0.12)  # as shares of the span
_FEWEST_SNAPSHOTS = 20  # after one, in each run
_FEWEST_TURNS = 2.0  # the same: a shorter stretch of chaos often looks periodic
_BETTER = 3.0  # the factor by which leaving out the spin-up must cut an orbit's squared residual
_AS_GOOD = 1.4  # the factor by which a longer stretch may raise it


def enter(selection: ModelSelection) -> None:
    """The orbits of all the data; and a later one, where the end is clearly more periodic than the whole.

    With inputs, a cycle may be no more than their own, and would end when they change. It is then tried only if asked.
    """
    if selection.training.driven and "latent" in selection.task.families:
        return
    enter_orbits(selection)
    training = selection.training
    if training.trajectories[0].inputs.width or selection.settled:
        return
    ends = [end for share in _SPIN_UPS[:3] if (end := _after(training, share))]
    limit = _rough_residual(training) / _BETTER
    if any(_rough_residual(end, _FEWEST_TURNS) < limit for end in ends[:: max(1, len(ends) - 1)]):
        selection.enter(fit_spun_up)


def fit_spun_up(training: Training) -> SpunUp | None:
    """The shortest spin-up after which an orbit fits about as well as it does after any. None if none fits."""
    found, least = None, np.inf
    for share in _SPIN_UPS:
        if (end := _after(training, share)) and (orbit := fit_orbit(end)) and _turns(orbit) >= _FEWEST_TURNS:
            if _residual(orbit) > _AS_GOOD * least:
                break
            found, least = (orbit, share * training.span), min(least, _residual(orbit))
    if found is None:
        return None
    early = [split(each, found[1])[0] for each in training.trajectories]
    transient = fit_resonances(replace(training, trajectories=early, memo={}))
    processes = [  # a smooth curve through few snapshots can hide the noise that the orbit has shown
        replace(each, ratio=max(each.noise, noise) / each.variance) if not each.is_white else each
        for each, noise in zip(transient.processes, found[0].noise.tolist(), strict=True)
    ]
    return SpunUp(replace(transient, processes=tuple(processes)), *found)


def _after(training: Training, share: float) -> Training | None:
    if (_after, share) not in training.memo:
        runs = [split(each, share * training.span)[1] for each in training.trajectories]
        enough = all(len(each.times) >= _FEWEST_SNAPSHOTS and np.ptp(each.times) for each in runs)
        training.memo[_after, share] = replace(training, trajectories=runs, memo={}) if enough else None
    end: Training | None = training.memo[_after, share]
    return end


def _rough_residual(training: Training, turns: float = 0.0) -> float:
    """The share of the variance that an orbit's first harmonics leave."""
    samples, fit = samples_of(training), first_harmonics(training)
    if fit is None or fit.terms.parameters[0] < 2 * np.pi * turns:
        return 1.0
    spare = max(len(fit.residual) - len(fit.amplitudes), 1)
    return float(fit.misfit / spare / samples.values.var(axis=0).sum())


def _residual(orbit: Exponentials) -> float:
    return sum(each.variance + each.noise for each in orbit.processes)


def _turns(orbit: Exponentials) -> float:
    return float(orbit.terms.parameters[0] / (2 * np.pi))
