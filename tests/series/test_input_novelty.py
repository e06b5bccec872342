"""How far a forecast's inputs lie from those of training."""

import numpy as np
import pytest

from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.series.calibration.novelty import input_distance

TIMES = np.linspace(0, 4000, 1200)


def distance_to(level, training_input, natural_time):
    """Return the distance from the training input to an input that is held at `level`."""
    run = Trajectory(TIMES, np.zeros((len(TIMES), 1)), Signal(TIMES, training_input[:, None]))
    held = Signal(TIMES, np.full((len(TIMES), 1), level))
    scenario = Scenario(TIMES[-1:], 0.0, held, continues=False)
    return input_distance([run], scenario, natural_time)[0]


@pytest.mark.parametrize(("centre", "amplitude"), [(0.0, 1.0), (300.0, 20.0)])
def test_the_distance_is_in_standard_deviations_of_a_slow_input(centre, amplitude):
    """Every lag follows a slow input closely, so the nearest state of training is the input's peak."""
    slow = centre + amplitude * np.sin(2 * np.pi * TIMES / 500)
    level = slow.max() + 5 * slow.std()
    assert distance_to(level, slow, natural_time=0.1) == pytest.approx(5, abs=0.1)
    assert distance_to(centre + amplitude / 2, slow, natural_time=0.1) == 0


def test_a_small_offset_from_a_fast_input_is_not_taken_for_a_large_one():
    """The slow lags of a fast input hardly vary, so their own spread would magnify any offset."""
    fast = np.sin(2 * np.pi * TIMES / 20)
    assert distance_to(0.1 * fast.std(), fast, natural_time=30.0) < 0.5
