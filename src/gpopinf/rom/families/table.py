"""The families, in the order in which they are tried: the cheap ones first, as they may settle the contest."""

from collections.abc import Callable

from gpopinf.rom.contest import Contest
from gpopinf.rom.families import noise, oscillators, periodic, polynomial, sparse, spin_up


def _enter_orbits(contest: Contest) -> None:
    periodic.enter(contest)
    spin_up.enter(contest)


FAMILIES: dict[str, Callable[[Contest], None]] = {
    "periodic": _enter_orbits,
    "oscillators": oscillators.enter,
    "polynomial": polynomial.enter,
    "sparse": sparse.enter,
    "noise": noise.enter,
}
