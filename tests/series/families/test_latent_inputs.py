"""The inputs as a lag map sees them, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.latent.forms import bare_form, linear_form
from gpopinf.series.families.latent.records import Records

STEP, FREQUENCY = 0.5, 4.0


def value_at(times):
    return 3 * np.cos(FREQUENCY * times)


def mean_over_the_step_before(times):
    return 3 * (np.sin(FREQUENCY * times) - np.sin(FREQUENCY * (times - STEP))) / (FREQUENCY * STEP)


@pytest.mark.parametrize(("averaged", "exact"), [(False, value_at), (True, mean_over_the_step_before)])
def test_each_term_is_the_scaled_input_at_its_lag(averaged, exact):
    knots = np.linspace(0, 20, 4001)
    inputs = Signal(knots, value_at(knots)[:, None])
    times = STEP * np.arange(40)
    records = Records([Trajectory(times, np.zeros((40, 1)), inputs)], STEP, True)
    form = linear_form(bare_form(records), order=1, delays=np.array([1]), taps=2)

    table = replace(form, averaged=averaged).table(inputs, origin=1.0, first=4, count=10)

    row_times = 1.0 + STEP * np.arange(4, 14)
    expected = np.column_stack([exact(row_times - lag * STEP) for lag in (1, 2)])
    assert table[:, 0] == pytest.approx(1)
    assert table[:, 1:] * form.input_sizes == pytest.approx(expected, abs=0.01)
