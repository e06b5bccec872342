"""The best polynomial member, as operators on the POD coordinates and the user's own inputs."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.member import PolynomialMember
from gpopinf.series.member import Member


def best_polynomial(members: Sequence[Member], weights: Array) -> PolynomialMember | None:
    """The polynomial member with the largest of `weights`, (M,), if there is one.

    A tie goes to the first, which had the least error in the first fold.
    """
    for k in sorted(range(len(weights)), key=lambda index: -weights[index]):
        member = members[k]
        if isinstance(member, PolynomialMember):
            return member
    return None


def operator_posterior(member: PolynomialMember, offset: Array) -> Posterior:
    """The posterior of the operators O on the POD coordinates q and the uncentred inputs u, as one block.

    O d(q, u) = Q O′ d(Qᵀq, u − offset), where O′ and Q are the member's operators and rotation.
    """
    dynamics = member.model.dynamics
    rotation = member.rotation
    is_rotated = member.family == "sparse"

    # d(Qᵀq, u − offset) = feature_map @ d(q, u)
    rotation_map = dynamics.feature_map(rotation) if is_rotated else np.eye(dynamics.width)
    feature_map = _centring_map(dynamics, offset) @ rotation_map

    operators = rotation @ member.model.operators @ feature_map
    factor = member.factor.reshape(dynamics.rank, dynamics.width, -1)
    if offset.any() or is_rotated:
        factor = np.tensordot(rotation, feature_map.T @ factor, 1)
    return Posterior(operators.reshape(1, -1), factor.reshape(1, dynamics.unknowns, -1))


def _centring_map(dynamics: Polynomial, offset: Array) -> Array:
    """T, (d, d), such that d(q, u − offset) = T d(q, u)."""
    features = dynamics.factors.tolist()
    column_of = {tuple(factors): j for j, factors in enumerate(features)}

    # A feature's input, if it has one, is its first factor, and its second is 1 or a state.
    centring = np.eye(dynamics.width)
    for j, (first, second, _) in enumerate(features):
        input_index = first - dynamics.rank - 1
        if input_index >= 0 and offset[input_index]:
            centring[j, column_of[second, 0, 0]] = -offset[input_index]
    return centring
