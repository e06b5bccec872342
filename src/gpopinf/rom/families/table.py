"""The families, in the order in which they are tried: the cheap ones first, as they may settle the contest."""

from collections.abc import Callable

from gpopinf.rom.contest import Contest
from gpopinf.rom.families import noise, oscillators, periodic, polynomial, sparse

FAMILIES: dict[str, Callable[[Contest], None]] = {
    "periodic": periodic.enter,
    "oscillators": oscillators.enter,
    "polynomial": polynomial.enter,
    "sparse": sparse.enter,
    "noise": noise.enter,
}
