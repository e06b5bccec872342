"""Which sum or product of vague unknowns stays the same along their profiles."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from gpopinf.ode.estimate.quantities import Quantity
from gpopinf.runtime.arrays import Array

_STEADY = 0.15  # a combination is determined if it varies by less than this share of each of its members
_MOST_MEMBERS, _MOST_UNKNOWNS = 3, 10


def determined_combinations(
    points: Array, vague: Sequence[int], names: Sequence[str]
) -> list[tuple[list[int], Quantity]]:
    """Each with its members, which link the `vague` unknowns. `points`, (n, unknowns), all fit the data well."""
    found, family = [], {index: {index} for index in vague[:_MOST_UNKNOWNS]}
    for size in range(2, _MOST_MEMBERS + 1):
        options = [
            (_variation(points[:, members], np.array([1, *signs]), logs), list(members), [1, *signs], logs)
            for members in combinations(family, size)
            for signs in product((1, -1), repeat=size - 1)
            for logs in (False, True)
        ]
        for variation, members, signs, logs in sorted(options):
            if variation < _STEADY and len({min(family[index]) for index in members}) == size:
                found.append((members, _quantity(members, np.array(signs), logs, names)))
                joined = set().union(*(family[index] for index in members))
                family |= dict.fromkeys(joined, joined)
    return found


def _variation(values: Array, signs: Array, logs: bool) -> float:
    if logs:
        values = np.log(np.abs(values[values.all(axis=1)]))
    least = np.ptp(values, axis=0).min() if len(values) > 2 else 0.0
    return float(np.ptp(values @ signs) / least) if least > 0 else np.inf


def _quantity(members: list[int], signs: Array, logs: bool, names: Sequence[str]) -> Quantity:
    def function(x: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(x))
        with np.errstate(all="ignore"):
            value = np.prod(x[members] ** signs) if logs else x[members] @ signs
            gradient[members] = value * signs / x[members] if logs else signs
        return float(value), gradient

    marks = {1: " * ", -1: " / "} if logs else {1: " + ", -1: " - "}
    rest = "".join(marks[sign] + names[index] for sign, index in zip(signs[1:], members[1:], strict=True))
    return Quantity(names[members[0]] + rest, function)
