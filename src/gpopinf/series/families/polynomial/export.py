"""The best polynomial member, as operators on the POD coordinates and the user's own inputs."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.posterior import Posterior
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.member import PolynomialMember
from gpopinf.series.member import Member


def best_polynomial(members: Sequence[Member], weights: Array) -> PolynomialMember | None:
    """That with most of `weights`, (M,), or else the first, which missed least in the first fold."""
    ranked = sorted(range(len(weights)), key=lambda k: -weights[k])
    return next((each for k in ranked if isinstance(each := members[k], PolynomialMember)), None)


def operator_posterior(member: PolynomialMember, offset: Array) -> Posterior:
    """O, as one block, such that O d(q, u) = Q O' d(Qᵀ q, u − offset), where O' and Q are the member's."""
    dynamics, rotation = member.model.dynamics, member.rotation
    change = dynamics.feature_map(rotation) if member.family == "sparse" else np.eye(dynamics.width)
    shift, column = np.eye(dynamics.width), {tuple(each): j for j, each in enumerate(dynamics.factors.tolist())}
    for j, (first, second, _) in enumerate(dynamics.factors.tolist()):
        if first > dynamics.rank and (mean := offset[first - dynamics.rank - 1]):
            shift[j, column[second, 0, 0]] = -mean
    change, factor = shift @ change, member.factor.reshape(dynamics.rank, dynamics.width, -1)
    if offset.any() or member.family == "sparse":
        factor = np.tensordot(rotation, change.T @ factor, 1)
    return Posterior(
        (rotation @ member.model.operators @ change).reshape(1, -1), factor.reshape(1, dynamics.unknowns, -1)
    )
