"""Later measurements of a run that has reached its orbit."""

from dataclasses import dataclass
from functools import partial

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws
from gpopinf.core.trajectory import Trajectory
from gpopinf.rom.families.exponentials.spun_up import SpunUp, split
from gpopinf.rom.families.exponentials.update import RenewedExponentials, renew_exponentials
from gpopinf.rom.member import Request
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.tuning import Tuning


@dataclass(frozen=True)
class RenewedSpunUp:
    """Only the orbit is renewed."""

    orbit: RenewedExponentials

    def draw(self, member: SpunUp, request: Request) -> Draws:
        """`request.data` is the training run."""
        return member.spliced(request, partial(self.orbit.draw, member.orbit))


def renew_spun_up(
    member: SpunUp, data: Trajectory, later: Measurements, noise: float | None
) -> tuple[RenewedSpunUp, Array, Tuning, list[Finding]]:
    """As `renew_exponentials`."""
    orbit, values, tuning, findings = renew_exponentials(member.orbit, split(data, member.spin_up)[1], later, noise)
    return RenewedSpunUp(orbit), values, tuning, findings
