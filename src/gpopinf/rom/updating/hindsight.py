"""Later measurements as one more backtest: of each member, and of the basis."""

from dataclasses import replace

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.rom.averaging import Record, inflation_of, lead_bins
from gpopinf.rom.model import FittedRom
from gpopinf.rom.outside import Outside
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.measurements import Measurements, signal_outside

_DRAWS = 64
_LASTING = 0.5  # the power of the further inflation that is kept, since renewal mends part of what caused the misses
_UNFORESEEN = 2.0  # signal outside the basis, in variance, beside what the fit foresaw
_GROWTH = 2.0  # of that variance with the lead, for a signal that moves out at a steady pace


def foreseen_by(model: FittedRom, member: int, scenario: Scenario, seed: int, integrator: str) -> Array:
    """One member's calibrated paths, (draws, T, R)."""
    average = model.average
    alone = replace(average, members=(average.members[member],), records=(average.records[member],))
    return FittedRom(model.basis, model.trajectories, alone).draw(scenario, _DRAWS, seed, integrator).paths


def judge_members(
    model: FittedRom, scenario: Scenario, data: Measurements, noise: float, seed: int, integrator: str
) -> tuple[tuple[Record, ...], Array]:
    """The records, widened by the fitted members' misses on `data`; and each mean square miss over the least, (M,).

    `noise` is the variance of `data.targets`.
    """
    scenario, count = replace(scenario, times=data.times), float(data.counts.mean())
    bins, width = lead_bins(data.times - model.trajectories[0].times[-1]), max(1, round(count))
    chance, records, missed = noise * np.sqrt(2 * count / len(bins)), [], []
    for k, record in enumerate(model.average.records):
        seen = np.einsum("mkr,dmr->dmk", data.rows, foreseen_by(model, k, scenario, seed, integrator))
        misses = data.targets - seen.mean(axis=0)
        further = max(1, inflation_of(bins, misses, seen.var(axis=0), np.full(width, noise * count / width)))
        records.append(replace(record, inflation=record.inflation * further**_LASTING))
        missed.append(max(np.sum(misses**2, axis=1).mean() - noise * count, 0) + chance)
    return tuple(records), np.array(missed) / min(missed)


def judge_basis(model: FittedRom, outside: Outside, times: Array, points: Array, values: Array) -> Outside | None:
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
        ceiling=float(max(1, 2 * np.sum(model.average.climate**2) / ahead.sum())),
        reference_spread=None,
    )
