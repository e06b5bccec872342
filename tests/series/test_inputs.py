"""An input that took only one value, or two, gives warnings and wide bands at any other."""

import numpy as np
import pytest
from helpers import NEW_INPUTS, allow_warnings, assert_calibrated, band

import gpopinf
from gpopinf import ModelWarning

TIMES = np.linspace(0, 10, 60)
NOISE = 0.01 * np.random.default_rng(0).standard_normal((4, 60))


def held(value):
    return {"time": np.array([0.0, 15]), "u": np.full(2, value)}


def test_an_input_that_never_varied():
    step = 1 - np.exp(-TIMES / 2)
    with pytest.warns(ModelWarning, match="'u' never varies from 1"):
        model = gpopinf.fit({"time": TIMES, "y": step + NOISE[0]}, inputs=held(1))
    with pytest.warns(ModelWarning, match="'u' was only ever 1"):
        doubled = gpopinf.predict(model, TIMES, inputs=held(2))
    same = gpopinf.predict(model, TIMES, inputs=held(1))
    assert_calibrated(band(doubled, "y", 2 * step), coverage=0.9, width=1.5)
    assert (same["y_upper"] - same["y_lower"]).max() < 0.1


@allow_warnings(NEW_INPUTS)
def test_two_values_of_an_input_do_not_prove_a_line():
    runs = [
        {"time": TIMES, "x": np.cos(w * TIMES) + NOISE[w], "v": -w * np.sin(w * TIMES) + NOISE[w - 2]} for w in (1, 2)
    ]
    with pytest.warns(ModelWarning, match="two values cannot test"):
        model = gpopinf.fit(runs, inputs=[held(1), held(2)], operators="cABN")
    with pytest.warns(ModelWarning, match="'u' was only ever 1, 2"):
        between = gpopinf.predict(model, TIMES, inputs=held(1.3))
    assert_calibrated(band(between, "x", np.cos(1.3 * TIMES)), coverage=0.9, width=3)
