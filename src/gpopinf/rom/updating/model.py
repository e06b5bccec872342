"""A reduced model whose first run goes on through later measurements."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpopinf.core.model import Draws, Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.rom.averaging import Record
from gpopinf.rom.families.exponentials.update import RenewedExponentials
from gpopinf.rom.families.polynomial.update import RenewedPolynomial
from gpopinf.rom.member import Request
from gpopinf.rom.model import FittedRom
from gpopinf.rom.outside import Outside
from gpopinf.rom.updating.spun_up import RenewedSpunUp
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.measurements import Measurements


@dataclass(frozen=True)
class Update:
    """All that the measurements so far add to a model. A further update filters them again."""

    measurements: Measurements
    noise: Array  # the variance found in each variable's latest measurements, or zero
    renewals: tuple[RenewedPolynomial | RenewedExponentials | RenewedSpunUp, ...]  # one for each member
    records: tuple[Record, ...]
    values: Array  # (m, R), the best member's coordinates at the measurements' times
    outlook: Array | None = None
    outside: Outside | None = None  # in place of the fit's; its leads still count from the end of the training data


@dataclass(frozen=True)
class _Renewed:
    """A member that draws through its renewal, and is otherwise as it was."""

    member: Any
    renewal: Any
    count: int  # of the training snapshots

    def __getattr__(self, name: str) -> Any:
        return getattr(self.member, name)

    def draw(self, request: Request) -> Draws:
        drawn: Draws = self.renewal.draw(self.member, replace(request, data=request.data.rows(slice(self.count))))
        return drawn


@dataclass(frozen=True)
class UpdatedRom(FittedRom):
    """The measurements bear only on a forecast that continues their run. Any other is the fitted model's."""

    update: Update

    @cached_property
    def continued(self) -> FittedRom:
        """As if the measurements had been part of the first run."""
        first, update = self.trajectories[0], self.update
        times, values = np.append(first.times, update.measurements.times), np.vstack([first.values, update.values])
        pairs = zip(self.average.members, update.renewals, strict=True)
        members: Any = tuple(_Renewed(member, renewal, len(first.times)) for member, renewal in pairs)
        outside = update.outside or self.average.outside
        average = replace(
            self.average, members=members, records=update.records, outlook=update.outlook, outside=outside
        )
        return FittedRom(self.basis, [Trajectory(times, values, first.inputs), *self.trajectories[1:]], average)

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """The basis is not renewed, so what lies outside it still grows from the end of the training data."""
        if not scenario.continues or scenario.trajectory:
            return super().draw(scenario, draws, seed, integrator)
        continued = self.continued
        drawn, outside = continued.draw(scenario, draws, seed, integrator), continued.average.outside
        series = np.vstack([each.values for each in self.trajectories])
        lead = np.maximum(scenario.times - self.trajectories[0].times[-1], 0)
        findings = [each for each in drawn.findings if each.code != "leaving_basis"]
        doubts = continued._doubts(scenario.times, lead, drawn.paths, series)
        findings += [each for each in doubts if each.code == "leaving_basis"]
        return replace(drawn, findings=findings, unresolved=outside.unresolved(series, drawn.paths, lead, np.zeros(1)))
