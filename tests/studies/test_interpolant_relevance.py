"""The interpolant over a study's parameters finds out which of them matter."""

import numpy as np
import pytest
from scipy.stats import qmc

from gpopinf.studies.interpolant import Interpolant
from gpopinf.studies.space import Space


def of_one_parameter(points):
    return np.sin(3 * points[:, :1])


def of_all_but_one_parameter(points):
    return np.sin(2 * points[:, :1] + points[:, 1:2])


@pytest.mark.parametrize("response", [of_one_parameter, of_all_but_one_parameter])
def test_a_parameter_without_effect_is_ignored(response):
    points = qmc.LatinHypercube(3, rng=0).random(25)
    interpolant = Interpolant(Space(points), points, response(points), np.array([1e-8]), np.ones(25))
    wanted = np.random.default_rng(1).uniform(0.2, 0.8, (20, 3))

    at_low_end = interpolant(wanted * [1, 1, 0])[0]
    at_high_end = interpolant(wanted * [1, 1, 0] + [0, 0, 1])[0]

    assert at_low_end == pytest.approx(response(wanted), abs=0.01)
    assert at_high_end == pytest.approx(at_low_end, abs=1e-5)
