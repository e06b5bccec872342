"""Whether experiments differ in a parameter that the equations make them share."""

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

_BY_CHANCE = 0.01  # for all the parameters together


def differing_parameters(problem: OdeProblem, residuals: Array, jacobian: Array, used: Array) -> list[str]:
    """By an F test, in the linearised fit, of one value for each experiment against one for all."""
    count, parameters = len(problem.experiments), problem.ode.parsed.spec.parameters
    shared = {name: k for k, (name, parameter) in enumerate(parameters.items()) if not parameter.each}
    if count < 2 or not np.isfinite(jacobian).all():
        return []
    used = used & (problem.sides == 0)
    membership, jacobian = problem.experiment[used, None] == np.arange(count), _unit_columns(jacobian[used])
    fitted = orth(jacobian, 1e-6)
    left = residuals[used] - fitted @ (fitted.T @ residuals[used])
    chances = {}
    for name, column in shared.items():
        own = _unit_columns(membership * jacobian[:, [problem.layout.theta_index[0, column]]])
        own -= fitted @ (fitted.T @ own)
        spectrum, vectors = np.linalg.eigh(own.T @ own)
        kept = spectrum > 1e-8
        gain, added = np.sum((left @ own @ vectors[:, kept]) ** 2 / spectrum[kept]), int(kept.sum())
        if added and (free := len(left) - fitted.shape[1] - added) > 0:
            chances[name] = fdtrc(added, free, gain / added / max((left @ left - gain) / free, 1e-300))
    return sorted((name for name in chances if chances[name] * len(chances) < _BY_CHANCE), key=chances.__getitem__)


def _unit_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix / np.where(norms > 0, norms, 1))
