"""From a backtest to the widths of the bands, and to a verdict's figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.arrays import Array
from gpopinf.rom.backtest import Fold, leaves_trajectories_out
from gpopinf.rom.candidates import Candidate
from gpopinf.rom.inflation import Inflation, PointVariances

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
    """What the backtest says of the bands."""

    inflation: Inflation
    variances: PointVariances
    error: float  # of the backtest, where predicting the mean scores 1
    coverage: float  # of the held-out data, by 95% bands that the backtest has not widened


def calibrate(candidate: Candidate, spectrum: Spectrum) -> Calibration:
    """Compare the candidate's held-out misses with the spread of its draws."""
    folds, model, problem = candidate.folds, candidate.fit.model, candidate.problem
    rank, samples = model.dynamics.rank, problem.samples
    discarded = np.arange(len(spectrum.noise)) >= rank
    residual = spectrum.leftover + spectrum.pointwise(np.diag(discarded * spectrum.noise))
    residual *= samples / max(samples - rank - 1, 1)
    inside = spectrum.spread_out(spectrum.pointwise(np.diag(discarded * (spectrum.energy - spectrum.noise))))
    lead = np.concatenate([fold.lead for fold in folds])
    outside = np.sum([_outside_scatter(fold, spectrum.noise) for fold in folds], axis=0) / len(lead)
    ahead = spectrum.spread_out(spectrum.pointwise(outside))

    error, states = _error(folds, spectrum.noise), np.vstack([each.values for each in problem.trajectories])
    signal = np.maximum(spectrum.energy - spectrum.noise, 0.1 * spectrum.energy)[:rank]
    wander = sum(np.sum((fold.observed @ fold.basis) ** 2) for fold in folds) / len(lead)
    total = max(spectrum.energy.sum(), sum(np.sum(fold.observed**2) for fold in folds) / len(lead))
    inflation = Inflation(
        factor=_inflation(folds),
        ramp=min(problem.units.time, lead.max() / 4) or problem.units.time,
        reference_lead=lead.mean() or problem.units.time,
        growth=_growth(folds, spectrum.noise),
        ceiling=max(1.0, 2 * total / max(ahead.sum(), 1e-300)),
        reference_spread=_spread(folds) if leaves_trajectories_out(problem.trajectories) else None,
        trust=float(np.clip((NO_SKILL - error) / (NO_SKILL - LITTLE_SKILL), 0, 1)),
        trust_time=problem.units.time,
        climate_sd=np.sqrt(signal * max(1, wander / spectrum.energy[:rank].sum())).tolist(),
        rough_sd=np.sqrt(np.maximum(model.measurement_noise - spectrum.noise[:rank], 0)).tolist(),
        low=states.min(axis=0).tolist(),
        high=states.max(axis=0).tolist(),
    )
    options = [replace(inflation, trust_time=time) for time in np.geomspace(1 / 30, 1, 8) * (lead.max() or 1.0)]
    inflation = min(options, key=lambda option: _weighted_miss(folds, option))
    return Calibration(inflation, PointVariances(residual, inside, ahead), error, _coverage(folds, spectrum))


def _outside_scatter(fold: Fold, noise: Array) -> Array:
    """Σ e eᵀ, (K, K), over the misses outside the basis, less what the noise contributes."""
    complement = np.eye(len(noise)) - fold.basis @ fold.basis.T
    return fold.outside.T @ fold.outside - len(fold.lead) * (complement * noise) @ complement


def _error(folds: Sequence[Fold], noise: Array) -> float:
    """The miss over that of the training mean, with the noise taken out of both as far as that is safe."""
    miss, baseline = (sum(np.sum(fold.miss**2) for fold in folds), sum(np.sum(fold.observed**2) for fold in folds))
    floor = min(noise.sum() * sum(len(fold.lead) for fold in folds), 0.8 * baseline)
    return float(np.sqrt(max(miss - floor, 0.01 * miss) / max(baseline - floor, 1e-300)))


def _inflation(folds: Sequence[Fold]) -> float:
    """How much wider the draws would have to be to explain the miss within the basis."""
    excess = sum(np.sum((fold.miss @ fold.basis) ** 2 - fold.noise) for fold in folds)
    return float(np.sqrt(max(1, excess / max(sum(np.sum(fold.variance) for fold in folds), 1e-300))))


def _spread(folds: Sequence[Fold]) -> float:
    return float(np.sqrt(np.mean([fold.variance.sum(axis=1).mean() for fold in folds])))


def _growth(folds: Sequence[Fold], noise: Array) -> float:
    """The power of the lead by which the miss outside the basis still grows, once it has set in.

    It is the slope of log energy on log lead over the later two thirds, less its standard error, so that a
    miss that only fluctuates is not extrapolated.
    """
    slopes = []
    for fold in folds:
        late = fold.lead > fold.lead.max() / 3
        if len(np.unique(fold.lead[late])) < 4:
            continue
        energy, floor = (np.sum(fold.outside[late] ** 2, axis=1), noise.sum() - np.sum(fold.basis.T**2 * noise))
        x, y = np.log(fold.lead[late]), np.log(np.maximum(energy - floor, 0.2 * floor + 1e-300))
        x, y = x - x.mean(), y - y.mean()
        slope = x @ y / (x @ x)
        slopes.append(slope - np.std(y - slope * x) / np.std(x))
    return float(np.clip(np.median(slopes), 0, _FASTEST_GROWTH)) if slopes else 0.0


def _weighted_miss(folds: Sequence[Fold], inflation: Inflation) -> float:
    return sum(np.sum((t.observed @ t.basis - inflation.weight(t.lead)[:, None] * t.mean) ** 2) for t in folds)


def _coverage(folds: Sequence[Fold], spectrum: Spectrum) -> float:
    moving = np.flatnonzero(spectrum.point_variance > 0)
    modes = spectrum.modes[:, moving[:: -(-len(moving) // _COVERAGE_POINTS)]].astype(float)
    inside = []
    for fold in folds:
        basis = fold.basis.T @ modes
        unmodelled = np.where(np.arange(len(modes)) < len(basis), 0, spectrum.energy)
        variance = (fold.variance + fold.noise) @ basis**2 + unmodelled @ modes**2
        inside.append(((fold.miss @ modes) ** 2 <= 1.96**2 * variance).ravel())
    return float(np.concatenate(inside).mean())
