"""Sums and products of poorly determined unknowns that the data do determine, such as the ratio of two rates.

Such a combination stays nearly constant along the profiles of its members.
"""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from gpopinf.ode.estimate.quantities import Quantity
from gpopinf.runtime.arrays import Array

_MOST_VARIATION = 0.15  # a combination is determined if its range is less than this share of each member's
_MOST_MEMBERS = 3
_MOST_UNKNOWNS = 10


def determined_combinations(
    points: Array, vague: Sequence[int], names: Sequence[str]
) -> list[tuple[list[int], Quantity]]:
    """The determined combinations of the unknowns whose indices are `vague`, each with the indices of its members.

    `points`, (n, unknowns), all fit the data well. A combination is listed only if no two of its members are already
    linked by earlier ones, so that none is redundant.
    """
    determined = []
    linked = {index: {index} for index in vague[:_MOST_UNKNOWNS]}
    for size in range(2, _MOST_MEMBERS + 1):
        for variation, members, signs, is_product in _ranked_combinations(points, list(linked), size):
            linked_sets = {min(linked[index]) for index in members}
            if variation < _MOST_VARIATION and len(linked_sets) == size:
                determined.append((members, _quantity(members, np.array(signs), is_product, names)))
                joined = set().union(*(linked[index] for index in members))
                linked |= dict.fromkeys(joined, joined)
    return determined


def _ranked_combinations(
    points: Array, unknowns: list[int], size: int
) -> list[tuple[float, list[int], list[int], bool]]:
    """(variation, members, signs, whether it is a product) for each combination of `size` unknowns, steadiest first."""
    options = []
    for members in combinations(unknowns, size):
        for other_signs in product((1, -1), repeat=size - 1):
            signs = [1, *other_signs]
            for is_product in (False, True):
                variation = _variation(points[:, members], np.array(signs), is_product)
                options.append((variation, list(members), signs, is_product))
    return sorted(options)


def _variation(values: Array, signs: Array, is_product: bool) -> float:
    """The range of a combination relative to the least range of its members. A product is a sum of logarithms."""
    if is_product:
        values = np.log(np.abs(values[values.all(axis=1)]))
    least_range = np.ptp(values, axis=0).min() if len(values) > 2 else 0.0
    return float(np.ptp(values @ signs) / least_range) if least_range > 0 else np.inf


def _quantity(members: list[int], signs: Array, is_product: bool, names: Sequence[str]) -> Quantity:
    """Π xᵢ^sᵢ or Σ sᵢ xᵢ over the `members`, with the `signs` s, named by its formula."""

    def value_and_gradient(x: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(x))
        with np.errstate(all="ignore"):
            if is_product:
                value = np.prod(x[members] ** signs)
                gradient[members] = value * signs / x[members]
            else:
                value = x[members] @ signs
                gradient[members] = signs
        return float(value), gradient

    operators = {1: " * ", -1: " / "} if is_product else {1: " + ", -1: " - "}
    formula = names[members[0]]
    for sign, index in zip(signs[1:], members[1:], strict=True):
        formula += operators[sign] + names[index]
    return Quantity(formula, value_and_gradient)
