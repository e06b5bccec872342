"""A spline in place of the kriging mean, for a study of one parameter.

Through runs that vary smoothly, a spline usually has a smaller error than a Gaussian process. It is a spline in a
power of the parameter. That power and the degree, together its `shape`, are chosen by leave-one-out cross-validation.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from gpopinf.gp.kriging import Kriging
from gpopinf.numerics import spaced_indices
from gpopinf.runtime.arrays import Array

_POWERS = (1.0, 0.5, 0.0, -0.5)  # zero stands for the logarithm
_DEGREES = (3, 5)
_FEWEST_RUNS = 4
_MOST_LEFT_OUT = 12
_KRIGING_PENALTY = 4.0  # multiplies the GP's squared errors, since its hyperparameters were fitted to all the runs


def choose_spline(kriging: Kriging) -> Array | None:
    """The best spline's power and degree, (2,), or None where the GP does better, as with a jump or with noise."""
    order = np.argsort(kriging.points[:, 0])
    points = kriging.points[order, 0]
    values = kriging.values[order]
    count = len(order)
    if kriging.points.shape[1] > 1 or count < _FEWEST_RUNS:
        return None
    if not np.all(np.diff(points) > 1e-6 * np.ptp(points)):  # A spline cannot pass through repeated runs.
        return None

    powers = _POWERS if points[0] > 0 else _POWERS[:1]
    degrees = [degree for degree in _DEGREES if degree <= max(count - 2, 3)]
    shapes = [np.array([power, degree]) for power in powers for degree in degrees]

    # Only interior runs are left out. The last entry is the GP's error.
    squared_errors = np.zeros(len(shapes) + 1)
    for k in spaced_indices(1, count - 2, _MOST_LEFT_OUT):
        other_points = np.delete(points, k)
        other_values = np.delete(values, k, axis=0)
        predictions = [_interpolate(other_points, other_values, shape, points[[k]]) for shape in shapes]
        other_kriging = replace(kriging, points=other_points[:, None], values=other_values)
        predictions.append(other_kriging.mean(points[[k], None]))
        squared_errors += np.sum((np.vstack(predictions) - values[k]) ** 2, axis=1)

    best = int(squared_errors[:-1].argmin())
    if squared_errors[best] < _KRIGING_PENALTY * squared_errors[-1]:
        return shapes[best]
    return None


def spline_mean(kriging: Kriging, shape: Array, points: Array) -> Array:
    """The spline's values, (n, C), at `points`, (n, 1).

    Beyond the outermost runs it follows the kriging mean. Both pass through those runs, so there is no jump.
    """
    order = np.argsort(kriging.points[:, 0])
    inside = np.clip(points, kriging.points.min(), kriging.points.max())
    extrapolation = kriging.mean(points) - kriging.mean(inside) if np.any(points != inside) else 0
    interpolation = _interpolate(kriging.points[order, 0], kriging.values[order], shape, inside[:, 0])
    return np.asarray(interpolation + extrapolation)


def _interpolate(points: Array, values: Array, shape: Array, wanted: Array) -> Array:
    """Evaluate at `wanted`, (n,), the spline through `values`, (N, C), at the increasing `points`, (N,)."""
    power = shape[0]
    degree = min(int(shape[1]), len(points) - 1)
    spline = make_interp_spline(_power_transform(points, power), values, degree)
    return np.asarray(spline(_power_transform(wanted, power)))


def _power_transform(points: Array, power: float) -> Array:
    """±`points` ** `power`, with the sign that keeps their order. The power zero gives the logarithm."""
    if power == 0:
        return np.log(points)
    return np.sign(power) * points**power
