import numpy as np
from scipy.interpolate import CubicSpline

from gpopinf.gp.kriging import fit_kriging
from gpopinf.gp.spline import choose_spline, spline_mean

POINTS, WANTED = np.geomspace(0.1, 2, 7)[::-1, None], np.linspace(0.1, 2, 50)[:, None]


def fitted(values):
    return fit_kriging(np.array([[0.1], [2]]), POINTS, values, np.zeros(1, dtype=int))


def test_a_polynomial_in_the_logarithm_is_recovered():
    kriging = fitted(np.log(POINTS) ** 5)
    np.testing.assert_allclose(spline_mean(kriging, choose_spline(kriging), WANTED), np.log(WANTED) ** 5, atol=1e-9)


def test_on_average_it_misses_less_than_the_process_and_than_a_plain_spline():
    """Five runs left out choose the shape, so any one function may lose."""
    misses = []
    for function in (lambda p: 1 / (1 + p), lambda p: np.exp(-p), lambda p: 1 / (0.1 + p), np.sin, np.tanh):
        kriging = fitted(function(POINTS))
        plain = CubicSpline(POINTS[::-1, 0], kriging.values[::-1])(WANTED[:, 0])
        guesses = spline_mean(kriging, choose_spline(kriging), WANTED), kriging.mean(WANTED), plain
        misses.append([np.linalg.norm(each - function(WANTED)) for each in guesses])
    assert np.log(misses).mean(axis=0).argmin() == 0


def test_beyond_the_runs_it_is_the_process():
    kriging, far = fitted(1 / (1 + POINTS)), np.array([[-3.0], [30.0]])
    np.testing.assert_allclose(spline_mean(kriging, choose_spline(kriging), far), kriging.mean(far), atol=1e-3)
