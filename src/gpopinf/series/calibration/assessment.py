"""From the backtests in time to a calibration by lead: each member's record, the skill, and the truncation error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.runtime.arrays import Array
from gpopinf.series.backtest import Fold
from gpopinf.series.calibration.by_lead import Record, Skill
from gpopinf.series.member import Member, Request
from gpopinf.series.mixture import weights_of
from gpopinf.series.selection import Entry, ModelSelection
from gpopinf.series.task import Task
from gpopinf.series.truncation import TruncationError

_COVERAGE_POINTS = 2000  # enough for a share to two digits
_FASTEST_GROWTH = 3.0  # of the truncation error, as a power of the lead
_ONE_COORDINATE = 0.55  # (t / z)² − 1 at 95%, for Student's t with six degrees of freedom: two from each fold
_DRIVEN_HINDSIGHT = 0.3  # a driven model's own variance knows little of how wrong its form is
_WITHIN = 0.4  # the say of its miss within the data, beside that past them
_WARM_UP, _LONGEST_RUN = 50, 5000  # snapshots
_DISGRACED = 6.0  # times the least miss: evidence within a family says nothing of a better family
_CHANCE = 3.0  # standard errors, within which one point alone shows nothing
_NEXT_STEP, _MOST_DOUBT = 3.5, 100.0  # the power of the ratio of those variances, and its limit
_UNRESOLVED = 2e-3  # beside the data's size: a smaller miss is as good as none
_FACTORS = np.geomspace(1, 1e8, 161)


@dataclass(frozen=True)
class Assessment:
    """The folds are end to end, with h held-out snapshots in all."""

    records: list[Record]
    backtest_errors: Array  # (M,), each member's mean squared miss, less the noise
    leading: int  # the rank of the member with most weight
    spreads: list[Array]  # the variance of the average's draws in each fold, summed over those coordinates
    skill: Skill
    error: float  # over all the leads
    outside_error: float  # the part of it that lies outside the folds' bases
    coverage: float  # before the bands were inflated


def assess(selection: ModelSelection, entries: Sequence[Entry], fallback: Entry) -> Assessment:
    """Each entry must have finished all the folds."""
    folds, spectrum = selection.folds, selection.task.spectrum
    lead, target = np.concatenate([fold.lead for fold in folds]), np.vstack([fold.target for fold in folds])
    noise, bins = selection.noise, lead_bins(lead)
    means, variances = (np.array([np.vstack([pair[k] for pair in each.forecasts]) for each in entries]) for k in (0, 1))
    missed = np.sum((target - means) ** 2, axis=2).mean(axis=1)
    missed = missed - min(noise.sum(), 0.9 * missed.min()) + selection.resolution + 1e-300
    if selection.training.driven:  # a run through the data tests a form on all of their inputs, and no fold does
        within = np.array([_miss_within(selection, each.member) for each in entries])
        within = np.minimum(within - min(noise.sum(), 0.9 * within.min()) + selection.resolution, missed)
        judged = missed * (within / missed / (within / missed)[missed.argmin()]) ** _WITHIN
    else:
        judged = missed
    hindsight, records = _DRIVEN_HINDSIGHT * selection.training.driven, []
    for each, mean, variance, miss in zip(entries, means, variances, judged.tolist(), strict=True):
        favoured = each.favoured and miss < _DISGRACED * judged.min()
        record = record_of(lead, target - mean, variance, noise, each.member, favoured)
        records.append(replace(record, backtest_error=miss, hindsight=hindsight))
    risks = [record.risk(variance) for record, variance in zip(records, variances, strict=True)]
    weights = weights_of(risks)[:, :, None]
    mean = np.sum(weights * means, axis=0)
    raw, inflated = (
        np.sum(weights * (variances * factor + (means - mean) ** 2), axis=0)
        for factor in (1, np.array([record.inflation for record in records])[:, None])
    )
    outside = np.concatenate([np.sum(fold.projection_error**2, axis=1) for fold in folds])
    baseline = np.mean(np.sum(target**2, axis=1) + outside)
    floor = min(noise.sum() + spectrum.noise[len(noise) :].sum(), 0.8 * baseline)

    def relative(squares: Array) -> Array:
        return np.sqrt(np.maximum(squares - floor, 0.01 * squares) / max(baseline - floor, 1e-300))

    def squares(forecast: Array) -> Array:
        return np.asarray(np.sum((target - forecast) ** 2, axis=1) + outside)

    reference = squares(np.vstack([pair[0] for pair in fallback.forecasts]))
    covered = by_bin(bins, _covered(selection, mean, inflated + noise))
    skill = Skill(by_bin(bins, lead), relative(by_bin(bins, squares(mean))), covered, relative(by_bin(bins, reference)))
    leading = entries[int(weights.sum(axis=(1, 2)).argmax())].member.rank
    spreads = np.split(inflated[:, :leading].sum(axis=1), np.cumsum([len(fold.lead) for fold in folds])[:-1])
    error, outside_error = (float(relative(np.array(each.mean()))) for each in (squares(mean), outside + noise.sum()))
    coverage = float(_covered(selection, mean, raw + noise).mean())
    return Assessment(records, missed, leading, spreads, skill, error, outside_error, coverage)


def _miss_within(selection: ModelSelection, member: Member) -> float:
    """The mean square miss of one free run through the first training run, or the end of a long one."""
    task, run = selection.task, selection.training.trajectories[0].rows(slice(-_LONGEST_RUN, None))
    first = max(min(len(run.times) // 8, _WARM_UP), 1)
    rest = run.rows(slice(first, None, -(-len(run.times) // 400)))
    scenario = Scenario(rest.times, run.times[0], run.inputs, run.rows(slice(first)), False)
    paths = member.draw(Request(scenario, selection.training.trajectories[0], 16, task.seed, task.integrator)).paths
    return float(np.mean(np.sum((np.nan_to_num(paths).mean(axis=0) - rest.values) ** 2, axis=1)))


def next_step_factor(selection: ModelSelection, entries: Sequence[Entry]) -> Array:
    """(M,), from one up: a factor on the risk of members that foresee the very next measurement worse than the best.

    A few long backtests can favour a model by luck, while its variance a step ahead is fitted to every snapshot. It
    says less of a field, or of a driven plant, whose long runs are what its members are fitted to.
    """
    training, noise = selection.training, selection.noise.sum()
    if training.columns is None or training.driven:
        return np.ones(len(entries))
    in_time = [k for k, fold in enumerate(selection.folds) if not fold.whole_runs]
    step, squares = np.mean([selection.folds[k].lead[0] for k in in_time]), []
    for each in entries:
        drawn = np.mean([each.forecasts[k][1][0].sum() for k in in_time])
        squares.append(max(drawn, each.member.step_variance(float(step))) + each.member.sensor_noise.sum())
    variances = np.maximum(squares, noise) + _UNRESOLVED**2 * training.values.var(axis=0).sum()
    understated = np.array([each.variance_inflation for each in entries])
    return np.asarray(np.minimum(variances / variances.min(), _MOST_DOUBT) ** _NEXT_STEP * understated**2)


def lead_bins(lead: Array) -> Array:
    """Each held-out snapshot's bin, counted from 0. The bins double in length, and each has at least three."""
    bins = np.searchsorted(lead.max() * np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4]), lead)
    for k in range(5):
        bins[bins == k] += np.sum(bins == k) < 3
    if np.sum(bins == 5) < 3:
        bins[bins == 5] = bins[bins < 5].max(initial=0)
    return np.unique(bins, return_inverse=True)[1]


def by_bin(bins: Array, values: Array) -> Array:
    """The mean of `values`, (h,), in each bin."""
    return np.bincount(bins, values) / np.bincount(bins)


def record_of(lead: Array, misses: Array, variance: Array, noise: Array, member: Member, favoured: bool) -> Record:
    """From a member's `misses` and `variance`, each (h, R), where the data have this `noise`, (R,)."""
    inflation, bins, rank = np.ones(len(noise)), lead_bins(lead), member.rank
    for own in [slice(rank), slice(rank, None)][: 1 + (rank < len(noise))]:  # the modes with dynamics, and the decoded
        inflation[own] = inflation_of(bins, misses[:, own], variance[:, own], noise[own])
    return Record(inflation * _allowance(np.mean(misses**2, axis=0)), favoured)


def _allowance(squares: Array) -> float:
    """For κ's own error. A fold's misses hang together in time, so few coordinates give it few degrees of freedom."""
    shares = (squares + 1e-300) / np.sum(squares + 1e-300)
    return 1 + _ONE_COORDINATE * float(shares @ shares)


def inflation_of(bins: Array, misses: Array, variance: Array, noise: Array) -> float:
    """The least κ ≥ 1 at which the squared misses are κ · variance + noise, over all the leads, within chance."""
    squares, spread = by_bin(bins, np.sum(misses**2, axis=1)), by_bin(bins, variance.sum(axis=1))
    chance = np.sqrt(2 * np.sum(noise**2) / len(bins))
    ratios = (squares / (_FACTORS[:, None] * spread + noise.sum() + chance + 1e-300)) @ np.bincount(bins) / len(bins)
    return float(_FACTORS[min(np.sum(ratios > 1), len(_FACTORS) - 1)])


def _covered(selection: ModelSelection, mean: Array, variance: Array) -> Array:
    """The share of each held-out snapshot's points within 1.96 sd of `mean`, (h,)."""
    spectrum, shares, first = selection.task.spectrum, [], 0
    moving = np.flatnonzero(spectrum.point_variance > 0)
    modes = spectrum.modes[:, moving[:: -(-len(moving) // _COVERAGE_POINTS)]].astype(float)
    unmodelled = np.where(np.arange(len(modes)) < mean.shape[1], 0, spectrum.energy) @ modes**2
    for fold in selection.folds:
        rows, first, basis = slice(first, first + len(fold.lead)), first + len(fold.lead), fold.basis.T @ modes
        miss = fold.observed @ modes - mean[rows] @ basis
        shares.append(np.mean(miss**2 <= 1.96**2 * (variance[rows] @ basis**2 + unmodelled), axis=1))
    return np.concatenate(shares)


def truncation_error(task: Task, folds: Sequence[Fold], spreads: Sequence[Array], leading: int) -> TruncationError:
    """`spreads` is the variance of the draws' `leading` coordinates in each fold, (h,).

    Left-out runs count, if there are any. Otherwise the earliest origin does not, as it has too little of the basis.
    """
    spectrum, rank, samples, whole_runs = task.spectrum, len(task.basis.modes), len(task.series), folds[-1].whole_runs
    discarded = np.arange(len(spectrum.noise)) >= rank
    residual = spectrum.leftover + spectrum.pointwise(np.diag(discarded * spectrum.noise))
    freedom = max(samples - rank - 1, 1)
    residual = spectrum.shrink_to_mean(residual, freedom)
    inside = spectrum.spread_out(spectrum.pointwise(np.diag(discarded * (spectrum.energy - spectrum.noise))))
    folds, spreads = (folds[1:], spreads[1:]) if whole_runs else (folds[::2], spreads)
    lead = np.concatenate([fold.lead for fold in folds])
    scatter = np.sum([_outside_scatter(fold, spectrum.noise) for fold in folds], axis=0) / len(lead)
    # The folds' bases were fitted through noise too. A forecast allows for that separately.
    leverage = (rank + 1) * sum(len(fold.lead) / len(fold.training.values) for fold in folds) / len(lead)
    ahead = _shrunk(spectrum.spread_out(spectrum.pointwise(scatter) - leverage * residual), residual, len(lead))
    total = max(spectrum.energy.sum(), sum(np.sum(fold.observed**2) for fold in folds) / len(lead))
    return TruncationError(
        residual=residual * samples / freedom,
        inside=_shrunk(inside, residual, samples),
        ahead=ahead,
        ramp=float(min(task.units.time, lead.max() / 4) or task.units.time),
        reference_lead=float(lead.mean() or task.units.time),
        growth=_growth(folds, spectrum.noise),
        ceiling=float(max(1.0, 2 * total / max(ahead.sum(), 1e-300))),
        reference_spread=float(np.sqrt(np.concatenate(spreads).mean())) if whole_runs else None,
        leading=leading,
    )


def _shrunk(variance: Array, noise: Array, count: int) -> Array:
    """`variance`, (n,), was found through `noise` from `count` snapshots. What chance explains of its pattern goes."""
    even, chance = noise * variance.sum() / (noise.sum() + 1e-300), 2 * noise**2 / count
    real = np.maximum((variance - even) ** 2 - _CHANCE**2 * chance, 0)
    real = np.maximum(real, np.mean((variance - even) ** 2) - chance.mean())
    return np.asarray(variance - (variance - even) * chance / (real + chance + 1e-300))


def _outside_scatter(fold: Fold, noise: Array) -> Array:
    """Σ e eᵀ, (K, K), over the misses outside the basis, less what the noise contributes."""
    complement = np.eye(len(noise)) - fold.basis @ fold.basis.T
    return fold.projection_error.T @ fold.projection_error - len(fold.lead) * (complement * noise) @ complement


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
        energy, floor = (
            np.sum(fold.projection_error[late] ** 2, axis=1),
            noise.sum() - np.sum(fold.basis.T**2 * noise),
        )
        x, y = np.log(fold.lead[late]), np.log(np.maximum(energy - floor, 0.2 * floor + 1e-300))
        x, y = x - x.mean(), y - y.mean()
        slope = x @ y / (x @ x)
        slopes.append(slope - np.std(y - slope * x) / np.std(x))
    return float(np.clip(np.median(slopes), 0, _FASTEST_GROWTH)) if slopes else 0.0
