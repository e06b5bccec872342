"""From a backtest to the widths of the bands, and to a verdict's figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.arrays import Array
from gpopinf.rom.backtest import Fold, leaves_trajectories_out
from gpopinf.rom.candidates import Candidate
from gpopinf.rom.inflation import Inflation

# Backtest errors, beside the mean's, at which a model starts to lose its weight and at which it has none.
LITTLE_SKILL, NO_SKILL = 0.6, 0.9
_FASTEST_GROWTH = 3.0
_CHUNK = 100_000
_COVERAGE_POINTS = 2000


@dataclass(frozen=True)
class Spectrum:
    """The K stored modes, and what is known of the noise in each."""

    modes: Array  # (K, n)
    energy: Array  # (K,), each coordinate's mean square
    noise: Array  # (K,), the part of it that is noise
    point_variance: Array  # (n,)
    leftover: Array  # (n,), the variance outside the K modes
    variables: Sequence[slice]

    def pointwise(self, covariance: Array) -> Array:
        """diag(Vᵀ C V), (n,), for a (K, K) covariance of coordinates."""
        chunks = (self.modes[:, first : first + _CHUNK] for first in range(0, self.modes.shape[1], _CHUNK))
        return np.concatenate([np.einsum("kp,kp->p", covariance @ chunk, chunk) for chunk in chunks])

    def spread_out(self, variance: Array) -> Array:
        """Keep each variable's total, but trust only half of the pattern: the next miss will fall elsewhere."""
        result = np.zeros_like(variance)
        for points in self.variables:
            own, activity = variance[points], self.point_variance[points]
            if (moving := activity > 0).any():
                level, pattern = max(own[moving].mean(), 0), np.maximum(own, 0)
                shares = 2 * pattern / max(pattern[moving].mean(), 1e-300) + activity / activity[moving].mean() + 1
                result[points] = np.where(moving, level * shares / 4, 0)
        return result


@dataclass(frozen=True)
class Calibration:
    widening: Inflation
    residual_variance: Array  # (n,), the noise that each point's entries of the basis were fitted through
    inside_variance: Array  # (n,), the signal outside the basis, in the training window
    ahead_variance: Array  # (n,), the same past it, at the reference lead
    error: float  # of the backtest, where predicting the mean scores 1
    coverage: float  # of the held-out data, by 95% bands that the backtest has not widened


def calibrate(candidate: Candidate, spectrum: Spectrum) -> Calibration:
    trials, guess, problem = candidate.trials, candidate.fit.guess, candidate.problem
    rank, samples = guess.structure.rank, problem.samples
    discarded = np.arange(len(spectrum.noise)) >= rank
    residual = spectrum.leftover + spectrum.pointwise(np.diag(discarded * spectrum.noise))
    residual *= samples / max(samples - rank - 1, 1)
    inside = spectrum.spread_out(spectrum.pointwise(np.diag(discarded * (spectrum.energy - spectrum.noise))))
    lead = np.concatenate([trial.lead for trial in trials])
    outside = np.sum([_outside_scatter(trial, spectrum.noise) for trial in trials], axis=0) / len(lead)
    ahead = spectrum.spread_out(spectrum.pointwise(outside))

    error, states = _error(trials, spectrum.noise), np.vstack([each.values for each in problem.trajectories])
    signal = np.maximum(spectrum.energy - spectrum.noise, 0.1 * spectrum.energy)[:rank]
    wander = sum(np.sum((trial.observed @ trial.basis) ** 2) for trial in trials) / len(lead)
    total = max(spectrum.energy.sum(), sum(np.sum(trial.observed**2) for trial in trials) / len(lead))
    widening = Inflation(
        inflation=_inflation(trials),
        ramp=min(problem.units.time, lead.max() / 4) or problem.units.time,
        reference_lead=lead.mean() or problem.units.time,
        growth=_growth(trials, spectrum.noise),
        ceiling=max(1.0, 2 * total / max(ahead.sum(), 1e-300)),
        reference_spread=_spread(trials) if leaves_trajectories_out(problem.trajectories) else None,
        trust=float(np.clip((NO_SKILL - error) / (NO_SKILL - LITTLE_SKILL), 0, 1)),
        trust_time=problem.units.time,
        climate_sd=np.sqrt(signal * max(1, wander / spectrum.energy[:rank].sum())).tolist(),
        rough_sd=np.sqrt(np.maximum(guess.noise - spectrum.noise[:rank], 0)).tolist(),
        low=states.min(axis=0).tolist(),
        high=states.max(axis=0).tolist(),
    )
    options = [replace(widening, trust_time=time) for time in np.geomspace(1 / 30, 1, 8) * (lead.max() or 1.0)]
    widening = min(options, key=lambda option: _weighted_miss(trials, option))
    return Calibration(widening, residual, inside, ahead, error, _coverage(trials, spectrum))


def _outside_scatter(trial: Fold, noise: Array) -> Array:
    """Σ e eᵀ, (K, K), over the misses outside the basis, less what the noise contributes."""
    complement = np.eye(len(noise)) - trial.basis @ trial.basis.T
    return trial.outside.T @ trial.outside - len(trial.lead) * (complement * noise) @ complement


def _error(trials: Sequence[Fold], noise: Array) -> float:
    """The miss over that of the training mean, with the noise taken out of both as far as that is safe."""
    miss, baseline = (
        sum(np.sum(trial.miss**2) for trial in trials),
        sum(np.sum(trial.observed**2) for trial in trials),
    )
    floor = min(noise.sum() * sum(len(trial.lead) for trial in trials), 0.8 * baseline)
    return float(np.sqrt(max(miss - floor, 0.01 * miss) / max(baseline - floor, 1e-300)))


def _inflation(trials: Sequence[Fold]) -> float:
    """How much wider the draws would have to be to explain the miss within the basis."""
    excess = sum(np.sum((trial.miss @ trial.basis) ** 2 - trial.noise) for trial in trials)
    return float(np.sqrt(max(1, excess / max(sum(np.sum(trial.variance) for trial in trials), 1e-300))))


def _spread(trials: Sequence[Fold]) -> float:
    return float(np.sqrt(np.mean([trial.variance.sum(axis=1).mean() for trial in trials])))


def _growth(trials: Sequence[Fold], noise: Array) -> float:
    """The power of the lead by which the miss outside the basis still grows, once it has set in.

    It is the slope of log energy on log lead over the later two thirds, less its standard error, so that a
    miss that only fluctuates is not extrapolated.
    """
    slopes = []
    for trial in trials:
        late = trial.lead > trial.lead.max() / 3
        if len(np.unique(trial.lead[late])) < 4:
            continue
        energy, floor = (
            np.sum(trial.outside[late] ** 2, axis=1),
            noise.sum() - np.sum(trial.basis.T**2 * noise),
        )
        x, y = np.log(trial.lead[late]), np.log(np.maximum(energy - floor, 0.2 * floor + 1e-300))
        x, y = x - x.mean(), y - y.mean()
        slope = x @ y / (x @ x)
        slopes.append(slope - np.std(y - slope * x) / np.std(x))
    return float(np.clip(np.median(slopes), 0, _FASTEST_GROWTH)) if slopes else 0.0


def _weighted_miss(trials: Sequence[Fold], widening: Inflation) -> float:
    return sum(np.sum((t.observed @ t.basis - widening.weight(t.lead)[:, None] * t.mean) ** 2) for t in trials)


def _coverage(trials: Sequence[Fold], spectrum: Spectrum) -> float:
    moving = np.flatnonzero(spectrum.point_variance > 0)
    modes = spectrum.modes[:, moving[:: -(-len(moving) // _COVERAGE_POINTS)]].astype(float)
    inside = []
    for trial in trials:
        basis = trial.basis.T @ modes
        unmodelled = np.where(np.arange(len(modes)) < len(basis), 0, spectrum.energy)
        variance = (trial.variance + trial.noise) @ basis**2 + unmodelled @ modes**2
        inside.append(((trial.miss @ modes) ** 2 <= 1.96**2 * variance).ravel())
    return float(np.concatenate(inside).mean())
