"""Where the fit of a polynomial model starts."""

from dataclasses import replace

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Training
from gpopinf.statespace.fit import Fit
from gpopinf.statespace.problem import Problem, within_limits
from gpopinf.statespace.red_noise import fit_red_noise

_NEW_PRECISION = 100.0  # a new operator starts at a tenth of its natural size, so that it cannot blow up
_FIRST_PROCESS_NOISE = 0.01  # of a mode's variance, in its natural time: enough for the filter to follow the data
_SMOOTH = (1.0, 0.3)  # dampings of the processes that smooth the data; each has a derivative
_RIDGES = {"c": 1e-6, "A": 1e-4, "B": 1e-4, "N": 1e-2, "H": 1e-3, "G": 1e-2}  # beside a feature's natural mean square


def smoothed_data(training: Training) -> tuple[Array, Array, Array]:
    """The states and their derivatives at the training times, each (m, R), and the noise variances, (R,)."""
    if smoothed_data not in training.memo:
        processes = fit_red_noise(training.elapsed, training.noise_scale, training.values, _SMOOTH)[0]
        parts = [
            [
                process.smooth(each.times, each.noise_scale, each.values[:, [j]], each.times)[:2]
                for j, process in enumerate(processes)
            ]
            for each in training.trajectories
        ]
        states, derivatives = np.concatenate([np.concatenate(part, axis=2) for part in parts], axis=1)
        training.memo[smoothed_data] = states, derivatives, np.array([each.noise for each in processes])
    result: tuple[Array, Array, Array] = training.memo[smoothed_data]
    return result


def regressed(
    problem: Problem, dynamics: Polynomial, states: Array, derivatives: Array, noise: Array
) -> StateSpaceModel:
    """Ridge regression of `derivatives` on the features of `states`, both (m, r), at the problem's times."""
    inputs, unit = (
        np.vstack([each.inputs(each.times) for each in problem.trajectories]),
        problem.units.of_operators(dynamics),
    )
    table = dynamics.features(states, inputs) * unit
    ridge = (
        len(table)
        * (problem.units.state / problem.units.time) ** 2
        * np.diag([_RIDGES[name] for name in dynamics.groups])
    )
    operators = np.linalg.solve(table.T @ table + ridge, table.T @ derivatives).T * unit
    return with_first_noises(problem, dynamics, operators, noise)


def with_first_noises(problem: Problem, dynamics: Polynomial, operators: Array, noise: Array) -> StateSpaceModel:
    """A model with these operators, (r, d), and measurement noise, (r,)."""
    variance = np.vstack([each.values for each in problem.trajectories]).var(axis=0)
    process_noise = _FIRST_PROCESS_NOISE * variance / problem.units.time
    return within_limits(StateSpaceModel(dynamics, operators, noise, process_noise), problem)


def extended(fit: Fit, dynamics: Polynomial, noise: Array) -> tuple[StateSpaceModel, dict[str, float]]:
    """The same dynamics with zeros for the new operators, and the precisions to start from.

    A poor model's process noise can swallow the measurement noise, and MacKay's updates would not bring that back from
    zero, so it is raised to `noise`. For the same reason c and A's diagonal are set free.
    """
    model = fit.model
    precisions = dict.fromkeys(set(dynamics.operators) - set(model.dynamics.operators), _NEW_PRECISION)
    precisions |= {name: min(alpha, 1.0) if name in "ca" else alpha for name, alpha in fit.precisions.items()}
    noise = np.maximum(model.measurement_noise, noise)
    return replace(model.with_dynamics(dynamics), measurement_noise=noise), precisions


def rotated(model: StateSpaceModel, rotation: Array) -> StateSpaceModel:
    """The same model, of the state q @ rotation."""
    operators = rotation.T @ model.operators @ model.dynamics.feature_map(rotation.T)
    return StateSpaceModel(
        model.dynamics, operators, model.measurement_noise @ rotation**2, model.process_noise @ rotation**2
    )
