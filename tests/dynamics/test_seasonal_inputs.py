"""The seasons that are added to a model's inputs, against their closed form."""

import numpy as np
import pytest

from gpopinf.dynamics.signal import Signal


def test_the_seasons_are_two_harmonics_of_the_period_after_the_inputs():
    period, origin = 7.0, 2.5
    ramp = Signal(np.array([0.0, 30.0]), np.array([[1.0], [4.0]]))
    times = np.linspace(1, 29, 57)

    values = ramp.with_seasons(period, origin, times[0], times[-1])(times)

    phase = 2 * np.pi * (times - origin) / period
    expected = [1 + times / 10, np.sin(phase), np.sin(2 * phase), np.cos(phase), np.cos(2 * phase)]
    assert values == pytest.approx(np.column_stack(expected), abs=5e-4)
