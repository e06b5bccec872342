"""The update of a reduced model: find the measurements' noise, update each member, and judge the surprise."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.basis.outliers import lone_spikes
from gpopinf.core.findings import Finding
from gpopinf.core.model import Scenario
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError, InputError
from gpopinf.series.calibration.assessment import inflation_of, lead_bins
from gpopinf.series.calibration.by_lead import ByLead, Record
from gpopinf.series.member import Request
from gpopinf.series.mixture import PILOT_DRAWS, Mixture, Update
from gpopinf.series.truncation import TruncationError
from gpopinf.statespace.measurements import Measurements, compress, noise_in, signal_outside

_LASTING = 0.5  # the power of the further inflation that is kept, since the update mends part of what caused the misses
_UNFORESEEN = 2.0  # signal outside the basis, in variance, beside what the fit foresaw
_GROWTH = 2.0  # of that variance with the lead, for a signal that moves out at a steady pace
_OUTLOOK_TIMES = 12
_RESOLUTION = 1e-4  # the least noise, beside the data's size
_SURPRISE = 3.0  # a miss, beside the forecast's standard deviation
_MATERIAL = 0.1  # the same, beside the data's spread
_FOREIGN = 0.6  # noise, beside the data's spread
_DECISIVE = 10.0  # log likelihood
_LOOSE = 3e-3  # added process noise, with which the dynamics miss by 5% in their natural time


@dataclass(frozen=True)
class Later:
    """Measurements at s of the model's n points, scaled and centred."""

    times: Array  # (m,), rising
    points: Array  # (s,)
    values: Array  # (m, s), with gaps
    inputs: Signal  # from the start of the first run to the horizon
    horizon: float
    keep_outliers: bool = False


def update_rom(model: Mixture[ByLead], later: Later, seed: int, integrator: str) -> tuple[Update, list[Finding]]:
    """All the measurements so far, taken into `model`; and any warnings about the latest."""
    first, modes = model.trajectories[0], model.basis.modes[:, later.points].astype(float)
    earlier = model.update
    scenario, current = Scenario(later.times, first.times[0], later.inputs), model.continued
    ahead = replace(scenario, times=np.linspace(later.times[-1], later.horizon, _OUTLOOK_TIMES))
    if (mean_risk := current.calibration.mean_risk) is None:
        mean_risk = _risks(current, ahead, seed, integrator).mean(axis=1)
    leader = int(mean_risk.argmin())
    foreseen = foreseen_by(current, leader, scenario, seed, integrator)

    usual, misses = _usual_noise(model, leader, later, modes), later.values - foreseen.mean(axis=0) @ modes
    wild = np.zeros(misses.shape, dtype=bool) if later.keep_outliers else lone_spikes(misses, np.sqrt(usual))
    later, misses = replace(later, values=np.where(wild, np.nan, later.values)), np.where(wild, np.nan, misses)
    levels, noise = np.zeros(len(model.basis.parts)) if earlier is None else earlier.noise.copy(), usual.copy()
    unjudged = False
    for k, part in enumerate(model.basis.parts):
        if (own := (later.points >= part.points.start) & (later.points < part.points.stop)).any():
            found = noise_in(later.times, misses[:, own], modes[:, own])
            unjudged |= found is None and not levels[k]
            levels[k] = levels[k] if found is None else found
            noise[own] *= max(1, levels[k] / usual[own].mean())
    latest = compress(later.times, later.values, modes, noise, usual)
    if not latest.counts.any():
        raise InputError("the measurements are all at points that never varied in training, so they say nothing new.")

    data = replace(first, inputs=later.inputs.less(model.calibration.input_offset))
    whole = latest if earlier is None else earlier.measurements.then(latest)
    members = model.calibration.members
    try:
        own = members[leader].update(data, whole, None)
        results = [own if k == leader else each.update(data, whole, own.tuning.noise) for k, each in enumerate(members)]
    except np.linalg.LinAlgError:
        raise FitError(
            "the model cannot follow these measurements. Check their units and times, or fit again."
        ) from None
    updated, values, tunings, doubts = zip(*results, strict=True)
    records, missed = judge_members(model, scenario, whole, tunings[leader].noise, seed, integrator)
    larger = judge_basis(model, current.calibration.truncation, later.times, later.points, later.values)
    outside = larger or (earlier.truncation if earlier else None)
    update, best = Update(whole, levels, updated, records, values[leader], mean_risk * missed, outside), leader
    if len(members) > 1 and (tunings[leader].added_noise or earlier):  # the members' ranking may have changed
        risks = _risks(replace(model, update=update).continued, ahead, seed, integrator)
        best = int(risks[:, 0].argmin())
        update = replace(update, values=values[best], mean_risk=risks.mean(axis=1) * missed)

    spread, level = np.mean(model.calibration.marginal_sd**2 @ modes**2), tunings[best].noise
    findings = _surprise(latest, foreseen, model.calibration.marginal_sd, level)
    if not findings and tunings[leader].gain > _DECISIVE and tunings[leader].added_noise > _LOOSE:
        findings.append(Finding("contradicted", {"how": Finding("other_dynamics")}))
    if not findings and np.mean(level * noise) > max(_FOREIGN**2 * spread, 4 * usual.mean()):
        findings.append(Finding("contradicted", {"how": Finding("unexplained")}))
    if not findings and larger and larger.ahead[later.points].mean() > _MATERIAL**2 * spread:
        findings.append(Finding("update_outside_basis"))
    findings += [Finding("later_outliers", {"count": int(wild.sum())})] * bool(wild.any())
    return update, findings + doubts[best] + [Finding("noise_as_before")] * unjudged


def _risks(model: Mixture[ByLead], scenario: Scenario, seed: int, integrator: str) -> Array:
    request = Request(scenario, model.trajectories[0], PILOT_DRAWS, seed, integrator)
    return np.asarray(model.calibration.risks(model.calibration.ask(model.trajectories, request)))


def _usual_noise(model: Mixture[ByLead], leader: int, later: Later, modes: Array) -> Array:
    """(s,): the variance of the training data's noise at each point, and of the signal outside the basis."""
    calibration = model.calibration
    truncation, within = calibration.truncation, calibration.members[leader].sensor_noise
    lead = later.times.mean() - model.trajectories[0].times[-1]
    signal = np.maximum(truncation.inside, truncation.ahead_at(lead))[later.points]
    floor = _RESOLUTION**2 * np.sum(calibration.marginal_sd**2) / len(model.basis.mean)
    return np.asarray(within @ modes**2 + truncation.residual[later.points] + signal + floor)


def _surprise(latest: Measurements, foreseen: Array, marginal_sd: Array, noise: float) -> list[Finding]:
    """A warning if, in any eighth of them, the measurements lie far outside the earlier forecast's band."""
    seen = np.einsum("mkr,dmr->dmk", latest.rows, foreseen)
    sums = [
        np.sum((latest.targets - seen.mean(axis=0)) ** 2, axis=1),
        seen.var(axis=0).sum(axis=1),
        np.sum((latest.rows * marginal_sd) ** 2, axis=(1, 2)),
        latest.counts,
    ]
    for rows in np.array_split(np.arange(len(latest.times)), np.clip(len(latest.times) // 4, 1, 8)):
        squares, variance, spread, count = (float(each[rows].sum()) for each in sums)
        excess = squares - max(noise, 1) * (1.5 * count + 5 * np.sqrt(2 * count))
        if excess > max(_SURPRISE**2 * variance, _MATERIAL**2 * spread):
            values = {"time": latest.times[rows[0]], "ratio": np.sqrt(squares / (variance + noise * count))}
            return [Finding("contradicted", {"how": Finding("off_the_band", values)})]
    return []


def foreseen_by(model: Mixture[ByLead], member: int, scenario: Scenario, seed: int, integrator: str) -> Array:
    """One member's calibrated paths, (draws, T, R)."""
    whole = model.calibration
    alone = replace(whole, members=(whole.members[member],), records=(whole.records[member],))
    return Mixture(model.basis, model.trajectories, alone).draw(scenario, PILOT_DRAWS, seed, integrator).paths


def judge_members(
    model: Mixture[ByLead], scenario: Scenario, data: Measurements, noise: float, seed: int, integrator: str
) -> tuple[tuple[Record, ...], Array]:
    """The records, widened by the fitted members' misses on `data`; and each mean square miss over the least, (M,).

    `noise` is the variance of `data.targets`.
    """
    scenario, count = replace(scenario, times=data.times), float(data.counts.mean())
    bins, width = lead_bins(data.times - model.trajectories[0].times[-1]), max(1, round(count))
    chance, records, missed = noise * np.sqrt(2 * count / len(bins)), [], []
    for k, record in enumerate(model.calibration.records):
        seen = np.einsum("mkr,dmr->dmk", data.rows, foreseen_by(model, k, scenario, seed, integrator))
        misses = data.targets - seen.mean(axis=0)
        further = inflation_of(bins, misses, seen.var(axis=0), np.full(width, noise * count / width))
        records.append(replace(record, inflation=record.inflation * further**_LASTING))
        missed.append(max(np.sum(misses**2, axis=1).mean() - noise * count, 0) + chance)
    return tuple(records), np.array(missed) / min(missed)


def judge_basis(
    model: Mixture[ByLead], outside: TruncationError, times: Array, points: Array, values: Array
) -> TruncationError | None:
    """A larger `outside`, if the last third of `values`, (m, s), has more signal outside the basis than it foresaw."""
    late = slice(min(2 * len(times) // 3, max(len(times) - 3, 0)), None)
    found = signal_outside(values[late], model.basis.modes[:, points].astype(float))
    lead, series = times[late].mean() - model.trajectories[0].times[-1], model.trajectories[0].values
    ahead = outside.ahead_at(lead)
    usual = np.maximum(ahead, outside.inside) + outside.residual * (model.states + 1) / len(series)
    if found.sum() <= _UNFORESEEN * usual[points].sum():
        return None
    signal = np.full(len(ahead), found.mean())
    signal[points] = (found + found.mean()) / 2  # it will move on to other points
    ahead = np.maximum(ahead, signal)
    return replace(
        outside,
        ahead=ahead,
        reference_lead=float(lead),
        growth=max(outside.growth, _GROWTH),
        ceiling=float(max(1, 2 * np.sum(model.calibration.marginal_sd**2) / ahead.sum())),
        reference_spread=None,
    )
