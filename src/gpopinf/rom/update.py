"""The update of a reduced model: find the measurements' noise, renew each member, and judge the surprise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Scenario
from gpopinf.dynamics.signal import Signal
from gpopinf.rom.families.exponentials.member import Exponentials
from gpopinf.rom.families.exponentials.spun_up import SpunUp
from gpopinf.rom.families.exponentials.update import renew_exponentials
from gpopinf.rom.families.polynomial.member import PolynomialMember
from gpopinf.rom.families.polynomial.update import renew_polynomial
from gpopinf.rom.model import FittedRom
from gpopinf.rom.updating.hindsight import foreseen_by, judge_basis, judge_members
from gpopinf.rom.updating.model import Update, UpdatedRom
from gpopinf.rom.updating.spun_up import renew_spun_up
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError, InputError
from gpopinf.statespace.measurements import Measurements, compress, noise_in

_RENEWALS: dict[type, Any] = {
    PolynomialMember: renew_polynomial,
    Exponentials: renew_exponentials,
    SpunUp: renew_spun_up,
}
_OUTLOOK_TIMES = 12
_RESOLUTION = 1e-4  # the least noise, beside the data's size
_SURPRISE = 3.0  # a miss, beside the forecast's standard deviation
_MATERIAL = 0.1  # the same, beside the data's spread
_FOREIGN = 0.6  # noise, beside the data's spread
_DECISIVE = 10.0  # log likelihood
_LOOSE = 3e-3  # slack, with which the dynamics miss by 5% in their natural time


@dataclass(frozen=True)
class Later:
    """Measurements at s of the model's n points, scaled and centred."""

    times: Array  # (m,), rising
    points: Array  # (s,)
    values: Array  # (m, s), with gaps
    inputs: Signal  # from the start of the first run to the horizon
    horizon: float


def update_rom(model: FittedRom, later: Later, seed: int, integrator: str) -> tuple[Update, list[Finding]]:
    """All the measurements so far, taken into `model`; and any warnings about the latest."""
    first, modes = model.trajectories[0], model.basis.modes[:, later.points].astype(float)
    earlier = model.update if isinstance(model, UpdatedRom) else None
    scenario, current = Scenario(later.times, first.times[0], later.inputs), getattr(model, "continued", model)
    ahead = replace(scenario, times=np.linspace(later.times[-1], later.horizon, _OUTLOOK_TIMES))
    if (outlook := current.average.outlook) is None:
        outlook = current.risks(ahead, seed, integrator).mean(axis=1)
    leader = int(outlook.argmin())
    foreseen = foreseen_by(current, leader, scenario, seed, integrator)

    usual, misses = _usual_noise(model, leader, later, modes), later.values - foreseen.mean(axis=0) @ modes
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

    data = replace(first, inputs=later.inputs.less(model.average.input_offset))
    whole = latest if earlier is None else earlier.measurements.then(latest)
    members = model.average.members
    try:
        own = _RENEWALS[type(members[leader])](members[leader], data, whole, None)
        results = [
            own if k == leader else _RENEWALS[type(member)](member, data, whole, own[2].noise)
            for k, member in enumerate(members)
        ]
    except np.linalg.LinAlgError:
        raise FitError(
            "the model cannot follow these measurements. Check their units and times, or fit again."
        ) from None
    renewals, values, tunings, doubts = zip(*results, strict=True)
    records, missed = judge_members(model, scenario, whole, tunings[leader].noise, seed, integrator)
    larger = judge_basis(model, current.average.outside, later.times, later.points, later.values)
    outside = larger or (earlier.outside if earlier else None)
    update, best = Update(whole, levels, renewals, records, values[leader], outlook * missed, outside), leader
    if len(members) > 1 and (tunings[leader].slack or earlier):  # the members' ranking may have changed
        risks = UpdatedRom(model.basis, model.trajectories, model.average, update).continued.risks(
            ahead, seed, integrator
        )
        best = int(risks[:, 0].argmin())
        update = replace(update, values=values[best], outlook=risks.mean(axis=1) * missed)

    spread, level = np.mean(model.average.climate**2 @ modes**2), tunings[best].noise
    findings = _surprise(latest, foreseen, model.average.climate, level)
    if not findings and tunings[leader].gain > _DECISIVE and tunings[leader].slack > _LOOSE:
        findings.append(Finding("contradicted", {"how": Finding("other_dynamics")}))
    if not findings and np.mean(level * noise) > max(_FOREIGN**2 * spread, 4 * usual.mean()):
        findings.append(Finding("contradicted", {"how": Finding("unexplained")}))
    if not findings and larger and larger.ahead[later.points].mean() > _MATERIAL**2 * spread:
        findings.append(Finding("update_outside_basis"))
    return update, findings + doubts[best] + [Finding("noise_as_before")] * unjudged


def _usual_noise(model: FittedRom, leader: int, later: Later, modes: Array) -> Array:
    """(s,): the variance of the training data's noise at each point, and of the signal outside the basis."""
    average, member = model.average, model.average.members[leader]
    outside, within = average.outside, member.noise
    if isinstance(member, PolynomialMember):
        within = np.append(np.maximum(within - member.rough, 0), [each.noise for each in member.decoder.processes])
    lead = later.times.mean() - model.trajectories[0].times[-1]
    signal = np.maximum(outside.inside, outside.ahead_at(lead))[later.points]
    floor = _RESOLUTION**2 * np.sum(average.climate**2) / len(model.basis.mean)
    return np.asarray(within @ modes**2 + outside.residual[later.points] + signal + floor)


def _surprise(latest: Measurements, foreseen: Array, climate: Array, noise: float) -> list[Finding]:
    """A warning if, in any eighth of them, the measurements lie far outside the earlier forecast's band."""
    seen = np.einsum("mkr,dmr->dmk", latest.rows, foreseen)
    sums = [
        np.sum((latest.targets - seen.mean(axis=0)) ** 2, axis=1),
        seen.var(axis=0).sum(axis=1),
        np.sum((latest.rows * climate) ** 2, axis=(1, 2)),
        latest.counts,
    ]
    for rows in np.array_split(np.arange(len(latest.times)), np.clip(len(latest.times) // 4, 1, 8)):
        squares, variance, spread, count = (float(each[rows].sum()) for each in sums)
        excess = squares - max(noise, 1) * (1.5 * count + 5 * np.sqrt(2 * count))
        if excess > max(_SURPRISE**2 * variance, _MATERIAL**2 * spread):
            values = {"time": latest.times[rows[0]], "ratio": np.sqrt(squares / (variance + noise * count))}
            return [Finding("contradicted", {"how": Finding("off_the_band", values)})]
    return []
