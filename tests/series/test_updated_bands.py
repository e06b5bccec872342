"""Through `update` and `predict`, each family's band contracts to the size of its errors."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import gpopinf

TRAINED = 300
COUNT = 600
TIMES = np.arange(float(COUNT))


def red_noise(generator):
    return lfilter([0.5], [1, -0.85], generator.standard_normal(COUNT))


def resonance(generator):
    return lfilter([0.4], [1, -1.5, 0.8], generator.standard_normal(COUNT))


def wave(generator):
    return 2 * np.sin(0.5 * TIMES) + 0.7 * red_noise(generator)


def orbit(generator):
    return wave(generator) + np.cos(TIMES + 1)


def wandering_season(generator):
    return 0.3 * generator.standard_normal(COUNT).cumsum() + np.sin(2 * np.pi * TIMES / 12)


def band_sd(forecast):
    return (forecast["y_upper"] - forecast["y_lower"]).values / (2 * 1.96)


def forecasts_around_an_update(columns, family):
    """The forecasts of the later times, before and after the model has taken in their measurements."""
    data = pd.DataFrame({"time": TIMES} | columns)
    model = gpopinf.fit(data[:TRAINED], families=family)
    updated = gpopinf.update(model, data[TRAINED:])
    return gpopinf.predict(model, TIMES[TRAINED:]), gpopinf.predict(updated, TIMES[TRAINED:])


def assert_calibrated(before, after, truth):
    """The band is narrower, and the errors divided by its standard deviation have a root mean square of about one."""
    sd_before = band_sd(before)
    sd_after = band_sd(after)
    standardised = (after["y"].values - truth[TRAINED:]) / sd_after
    assert np.median(sd_after / sd_before) < 0.75
    assert 0.7 < np.sqrt(np.mean(standardised**2)) < 1.3


@pytest.mark.parametrize(
    ("family", "signal"),
    [("noise", red_noise), ("polynomial", red_noise), ("latent", resonance), ("structural", wandering_season)],
)
def test_a_random_signal(family, signal):
    generator = np.random.default_rng(0)
    truth = signal(generator)
    values = truth + 0.4 * generator.standard_normal(COUNT)
    with pytest.warns(gpopinf.ModelWarning, match="little or no skill"):  # at long leads, without the update
        before, after = forecasts_around_an_update({"y": values}, family)
    assert_calibrated(before, after, truth)


@pytest.mark.parametrize(("family", "signal"), [("oscillators", wave), ("periodic", orbit)])
def test_an_oscillation_in_red_noise(family, signal):
    generator = np.random.default_rng(0)
    truth = signal(generator)
    before, after = forecasts_around_an_update({"y": truth + 0.4 * generator.standard_normal(COUNT)}, family)
    assert_calibrated(before, after, truth)


def test_sparse_equations_of_a_randomly_forced_rotation():
    generator = np.random.default_rng(0)
    shocks = 0.02 * generator.standard_normal((COUNT, 2)) @ [1, 1j]
    shocks[0] = 2
    state = lfilter([1], [1, -np.exp(-0.001 + 0.25j)], shocks)
    noise = 0.03 * generator.standard_normal((2, COUNT))
    before, after = forecasts_around_an_update({"x": state.real + noise[0], "y": state.imag + noise[1]}, "sparse")
    assert_calibrated(before, after, state.imag)
