"""Starting points for the fit of a polynomial model."""

from dataclasses import replace

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Training
from gpopinf.statespace.fit import Fit
from gpopinf.statespace.problem import Problem, within_limits
from gpopinf.statespace.red_noise import fit_red_noise

_NEW_PRECISION = 100.0  # gives a new operator a tenth of its natural size as its prior, so that it cannot blow up
_FIRST_PROCESS_NOISE = 0.01  # of a mode's variance in its natural time, which lets the filter follow the data
_SMOOTHER_DAMPINGS = (1.0, 0.3)  # of the processes that smooth the data. Both are differentiable.

# The penalty on each operator, relative to a feature's natural mean square.
_RIDGES = {"c": 1e-6, "A": 1e-4, "B": 1e-4, "N": 1e-2, "H": 1e-3, "G": 1e-2}


def smoothed_data(training: Training) -> tuple[Array, Array, Array]:
    """Smooth each coordinate as red noise. The result is cached in `training`.

    Returns the coordinates and their derivatives at the training times, each (m, R), and the noise variances, (R,).
    """
    if smoothed_data not in training.memo:
        training.memo[smoothed_data] = _smooth(training)
    result: tuple[Array, Array, Array] = training.memo[smoothed_data]
    return result


def _smooth(training: Training) -> tuple[Array, Array, Array]:
    processes = fit_red_noise(training.elapsed, training.noise_scale, training.values, _SMOOTHER_DAMPINGS)[0]
    by_run: list[Array] = []
    for run in training.trajectories:
        by_coordinate = []
        for j, process in enumerate(processes):
            mean, derivative, _ = process.smooth(run.times, run.noise_scale, run.values[:, [j]], run.times)
            by_coordinate.append((mean, derivative))
        by_run.append(np.concatenate(by_coordinate, axis=2))  # (2, snapshots, R)
    states, derivatives = np.concatenate(by_run, axis=1)
    return states, derivatives, np.array([process.noise for process in processes])


def regression_start(
    problem: Problem, dynamics: Polynomial, states: Array, derivatives: Array, noise: Array
) -> StateSpaceModel:
    """A model from the ridge regression of `derivatives` on the features of `states`.

    Both are (m, r), at the problem's times. `noise`, (r,), is the variance of the measurement noise.
    """
    inputs = np.vstack([run.inputs(run.times) for run in problem.trajectories])
    operator_units = problem.units.of_operators(dynamics)
    design = dynamics.features(states, inputs) * operator_units

    natural_rate = problem.units.state / problem.units.time
    penalty = len(design) * natural_rate**2 * np.diag([_RIDGES[letter] for letter in dynamics.groups])
    operators = np.linalg.solve(design.T @ design + penalty, design.T @ derivatives).T * operator_units

    variance = np.vstack([run.values for run in problem.trajectories]).var(axis=0)
    process_noise = _FIRST_PROCESS_NOISE * variance / problem.units.time
    return within_limits(StateSpaceModel(dynamics, operators, noise, process_noise), problem)


def extended_start(fit: Fit, dynamics: Polynomial, noise: Array) -> tuple[StateSpaceModel, dict[str, float]]:
    """The fitted model with zeros for the further operators of `dynamics`, and the prior precisions to start from.

    A poor model's process noise can absorb the measurement noise, and MacKay's updates would not bring that back from
    zero, so it is raised to `noise`. For the same reason, the precisions of c and of A's diagonal are lowered to one.
    """
    new_letters = set(dynamics.operators) - set(fit.model.dynamics.operators)
    precisions = dict.fromkeys(new_letters, _NEW_PRECISION)
    for group, precision in fit.precisions.items():
        precisions[group] = min(precision, 1.0) if group in "ca" else precision

    measurement_noise = np.maximum(fit.model.measurement_noise, noise)
    return replace(fit.model.with_dynamics(dynamics), measurement_noise=measurement_noise), precisions


def rotated(model: StateSpaceModel, rotation: Array) -> StateSpaceModel:
    """The same model in the state q @ rotation. The noises keep only the diagonals of their covariances."""
    return StateSpaceModel(
        dynamics=model.dynamics,
        operators=rotation.T @ model.operators @ model.dynamics.feature_map(rotation.T),
        measurement_noise=model.measurement_noise @ rotation**2,
        process_noise=model.process_noise @ rotation**2,
    )
