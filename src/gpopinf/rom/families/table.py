"""The families, in the order in which they are tried: the cheap ones first, as they may settle the contest."""

from collections.abc import Callable

from gpopinf.rom.contest import Contest
from gpopinf.rom.families.exponentials import noise, oscillators, periodic, spin_up
from gpopinf.rom.families.polynomial import family as polynomial
from gpopinf.rom.families.polynomial import sparse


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
