import numpy as np
from scipy.interpolate import CubicSpline

from gpopinf.gp.kriging import fit_kriging
from gpopinf.gp.spline import choose_spline, spline_mean

POINTS, WANTED = np.geomspace(0.1, 2, 7)[::-1, None], np.linspace(0.1, 2, 50)[:, None]


def fitted(values):
    return fit_kriging(np.array([[0.1], [2]]), POINTS, values, np.zeros(1, dtype=int))


def test_smooth_runs_are_joined_at_least_as_well_as_by_a_cubic_spline():
    kriging = fitted(1 / (1 + POINTS))
    miss = np.abs(spline_mean(kriging, choose_spline(kriging), WANTED) - 1 / (1 + WANTED)).max()
    for scale in (np.log, np.array):
        peer = CubicSpline(scale(POINTS[::-1, 0]), kriging.values[::-1])(scale(WANTED[:, 0]))
        assert miss <= np.abs(peer - 1 / (1 + WANTED)).max()


def test_beyond_the_runs_it_is_the_process():
    kriging, far = fitted(1 / (1 + POINTS)), np.array([[-3.0], [30.0]])
    np.testing.assert_allclose(spline_mean(kriging, choose_spline(kriging), far), kriging.mean(far), atol=1e-3)
