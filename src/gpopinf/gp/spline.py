"""In one parameter, a spline through smooth runs usually misses by less than a Gaussian process does.

Its degree, and the power of the parameter in which it is a spline, are those that best predict runs left out.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from gpopinf.gp.kriging import Kriging
from gpopinf.numerics import spaced_indices
from gpopinf.runtime.arrays import Array

_POWERS, _DEGREES = (1.0, 0.5, 0.0, -0.5), (3, 5)
_FEWEST, _MOST_LEFT_OUT = 4, 12
_FLATTERY = 4.0  # of the process's squared misses, whose hyperparameters have seen the runs that are left out


def _through(points: Array, values: Array, shape: Array, wanted: Array) -> Array:
    """`points`, (N,), rise; `shape` is the power and the degree."""
    power, degree = shape[0], min(int(shape[1]), len(points) - 1)
    known, at = (np.log(each) if power == 0 else np.sign(power) * each**power for each in (points, wanted))
    return np.asarray(make_interp_spline(known, values, degree)(at))


def choose_spline(kriging: Kriging) -> Array | None:
    """The power and the degree; or None where the process does better, as it does with a jump or with noise."""
    order = np.argsort(kriging.points[:, 0])
    points, values, count = kriging.points[order, 0], kriging.values[order], len(order)
    if kriging.points.shape[1] > 1 or count < _FEWEST or not np.all(np.diff(points) > 1e-6 * np.ptp(points)):
        return None
    powers = _POWERS if points[0] > 0 else _POWERS[:1]
    shapes = [np.array([power, degree]) for power in powers for degree in _DEGREES if degree <= max(count - 2, 3)]
    squares = np.zeros(len(shapes) + 1)
    for k in spaced_indices(1, count - 2, _MOST_LEFT_OUT):
        others, known = np.delete(points, k), np.delete(values, k, axis=0)
        guesses = [_through(others, known, shape, points[[k]]) for shape in shapes]
        guesses.append(replace(kriging, points=others[:, None], values=known).mean(points[[k], None]))
        squares += np.sum((np.vstack(guesses) - values[k]) ** 2, axis=1)
    best = int(squares[:-1].argmin())
    return shapes[best] if squares[best] < _FLATTERY * squares[-1] else None


def spline_mean(kriging: Kriging, shape: Array, points: Array) -> Array:
    """At `points`, (n, 1), as (n, C). Both pass through the outermost runs, and beyond those it is the process."""
    order = np.argsort(kriging.points[:, 0])
    known, inside = kriging.points[order, 0], np.clip(points, kriging.points.min(), kriging.points.max())
    beyond = kriging.mean(points) - kriging.mean(inside) if np.any(points != inside) else 0
    return np.asarray(_through(known, kriging.values[order], shape, inside[:, 0]) + beyond)
