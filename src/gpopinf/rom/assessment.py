"""The backtests of the members that are kept, and of their average."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.rom.averaging import Record, by_bin, lead_bins, record_of, weights_of
from gpopinf.rom.contest import Contest, Entry
from gpopinf.rom.skill import Skill
from gpopinf.runtime.arrays import Array

_COVERAGE_POINTS = 2000  # enough for a share to two digits


@dataclass(frozen=True)
class Assessment:
    """The folds are end to end, with h held-out snapshots in all."""

    records: list[Record]
    missed: Array  # (M,), each member's mean squared miss, less the noise
    leading: int  # the rank of the member with most weight
    spreads: list[Array]  # the variance of the average's draws in each fold, summed over those coordinates
    skill: Skill
    error: float  # over all the leads
    outside_error: float  # the part of it that lies outside the folds' bases
    coverage: float  # before the bands were inflated


def assess(contest: Contest, entries: Sequence[Entry], fallback: Entry) -> Assessment:
    """Each entry must have finished all the folds."""
    folds, spectrum = contest.folds, contest.task.spectrum
    lead, target = np.concatenate([fold.lead for fold in folds]), np.vstack([fold.target for fold in folds])
    noise, bins = _noise(contest, entries), lead_bins(lead)
    means, variances = (np.array([np.vstack([pair[k] for pair in each.forecasts]) for each in entries]) for k in (0, 1))
    missed = np.sum((target - means) ** 2, axis=2).mean(axis=1)
    missed = missed - min(noise.sum(), 0.9 * missed.min()) + contest.resolution + 1e-300
    records = [
        record_of(lead, target - means[k], variances[k], noise, each.member, each.favoured)
        for k, each in enumerate(entries)
    ]
    risks = [record.risk(variance) for record, variance in zip(records, variances, strict=True)]
    weights = weights_of(risks)[:, :, None]
    mean = np.sum(weights * means, axis=0)
    raw, inflated = (
        np.sum(weights * (variances * factor + (means - mean) ** 2), axis=0)
        for factor in (1, np.array([record.inflation for record in records])[:, None])
    )
    outside = np.concatenate([np.sum(fold.outside**2, axis=1) for fold in folds])
    baseline = np.mean(np.sum(target**2, axis=1) + outside)
    floor = min(noise.sum() + spectrum.noise[len(noise) :].sum(), 0.8 * baseline)

    def relative(squares: Array) -> Array:
        return np.sqrt(np.maximum(squares - floor, 0.01 * squares) / max(baseline - floor, 1e-300))

    def squares(forecast: Array) -> Array:
        return np.asarray(np.sum((target - forecast) ** 2, axis=1) + outside)

    reference = squares(np.vstack([pair[0] for pair in fallback.forecasts]))
    covered = by_bin(bins, _covered(contest, mean, inflated + noise))
    skill = Skill(by_bin(bins, lead), relative(by_bin(bins, squares(mean))), covered, relative(by_bin(bins, reference)))
    leading = entries[int(weights.sum(axis=(1, 2)).argmax())].member.rank
    spreads = np.split(inflated[:, :leading].sum(axis=1), np.cumsum([len(fold.lead) for fold in folds])[:-1])
    error, outside_error = (float(relative(np.array(each.mean()))) for each in (squares(mean), outside + noise.sum()))
    coverage = float(_covered(contest, mean, raw + noise).mean())
    return Assessment(records, missed, leading, spreads, skill, error, outside_error, coverage)


def _noise(contest: Contest, entries: Sequence[Entry]) -> Array:
    """(R,): what the best member finds, unless that is far above what the GPs and the spectrum allow."""
    noise = contest.task.spectrum.noise[: contest.training.values.shape[1]].copy()
    found = min(entries, key=lambda each: each.miss).member.noise
    noise[: len(found)] = np.clip(found, 0.7 * noise[: len(found)], 1.2 * noise[: len(found)])
    return noise


def _covered(contest: Contest, mean: Array, variance: Array) -> Array:
    """The share of each held-out snapshot's points within 1.96 sd of `mean`, (h,)."""
    spectrum, shares, first = contest.task.spectrum, [], 0
    moving = np.flatnonzero(spectrum.point_variance > 0)
    modes = spectrum.modes[:, moving[:: -(-len(moving) // _COVERAGE_POINTS)]].astype(float)
    unmodelled = np.where(np.arange(len(modes)) < mean.shape[1], 0, spectrum.energy) @ modes**2
    for fold in contest.folds:
        rows, first, basis = slice(first, first + len(fold.lead)), first + len(fold.lead), fold.basis.T @ modes
        miss = fold.observed @ modes - mean[rows] @ basis
        shares.append(np.mean(miss**2 <= 1.96**2 * (variance[rows] @ basis**2 + unmodelled), axis=1))
    return np.concatenate(shares)
