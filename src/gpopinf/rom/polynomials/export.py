"""The best polynomial member, as operators on the POD coordinates and the user's own inputs."""

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.posterior import Posterior
from gpopinf.rom.model import Average
from gpopinf.rom.polynomials.member import PolynomialMember


def best_polynomial(average: Average, weights: Array) -> PolynomialMember | None:
    """That with most of `weights`, (M,), or else with the least miss in the backtests."""
    ranked = sorted(range(len(weights)), key=lambda k: (-weights[k], average.records[k].miss.mean()))
    return next((each for k in ranked if isinstance(each := average.members[k], PolynomialMember)), None)


def operator_posterior(member: PolynomialMember, offset: Array) -> Posterior:
    """O, as one block, such that O d(q, u) = Q O' d(Qᵀ q, u − offset), where O' and Q are the member's."""
    dynamics, rotation = member.model.dynamics, member.rotation
    change = np.eye(dynamics.width)
    if (
        member.family == "sparse"
    ):  # a rotation mixes each operator's features among themselves, so points fix it exactly
        points = np.random.default_rng(0).standard_normal((3 * dynamics.width, dynamics.rank + dynamics.inputs))
        states, inputs = np.split(points, [dynamics.rank], axis=1)
        change = np.linalg.lstsq(dynamics.features(states, inputs), dynamics.features(states @ rotation, inputs))[0].T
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
