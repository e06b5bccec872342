"""From the folds to the variance that a reduced model's basis leaves out."""

from collections.abc import Sequence

import numpy as np

from gpopinf.rom.backtest import Fold
from gpopinf.rom.outside import Outside
from gpopinf.rom.task import Task
from gpopinf.runtime.arrays import Array

_FASTEST_GROWTH = 3.0  # as a power of the lead


def calibrate_outside(task: Task, folds: Sequence[Fold], spreads: Sequence[Array], leading: int) -> Outside:
    """`spreads` is the variance of the draws' `leading` coordinates in each fold, (h,).

    Left-out runs count, if there are any. Otherwise the earliest origin does not, as it has too little of the basis.
    """
    spectrum, rank, samples, whole_runs = task.spectrum, len(task.basis.modes), len(task.series), folds[-1].whole_runs
    discarded = np.arange(len(spectrum.noise)) >= rank
    residual = spectrum.leftover + spectrum.pointwise(np.diag(discarded * spectrum.noise))
    inside = spectrum.spread_out(spectrum.pointwise(np.diag(discarded * (spectrum.energy - spectrum.noise))))
    folds, spreads = (folds[1:], spreads[1:]) if whole_runs else (folds[::2], spreads)
    lead = np.concatenate([fold.lead for fold in folds])
    scatter = np.sum([_outside_scatter(fold, spectrum.noise) for fold in folds], axis=0) / len(lead)
    ahead = spectrum.spread_out(spectrum.pointwise(scatter))
    total = max(spectrum.energy.sum(), sum(np.sum(fold.observed**2) for fold in folds) / len(lead))
    return Outside(
        residual=residual * samples / max(samples - rank - 1, 1),
        inside=inside,
        ahead=ahead,
        ramp=float(min(task.units.time, lead.max() / 4) or task.units.time),
        reference_lead=float(lead.mean() or task.units.time),
        growth=_growth(folds, spectrum.noise),
        ceiling=float(max(1.0, 2 * total / max(ahead.sum(), 1e-300))),
        reference_spread=float(np.sqrt(np.concatenate(spreads).mean())) if whole_runs else None,
        leading=leading,
    )


def _outside_scatter(fold: Fold, noise: Array) -> Array:
    """Σ e eᵀ, (K, K), over the misses outside the basis, less what the noise contributes."""
    complement = np.eye(len(noise)) - fold.basis @ fold.basis.T
    return fold.outside.T @ fold.outside - len(fold.lead) * (complement * noise) @ complement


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
