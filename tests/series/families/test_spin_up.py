import numpy as np
import pytest
from helpers import OUT_OF_RANGE, allow_warnings, assert_calibrated, band, relative

import gpopinf

SPAN, X = 90, np.linspace(0, 6, 12)


def wake(times):
    """Stuart and Landau's oscillator from near rest, in closed form, with four harmonics and a shift."""
    growth = 1 + 1e-6 * np.expm1(0.8 * times)
    z = (np.sqrt(1e-6 * np.exp(0.8 * times) / growth) * np.exp(1j * (times + 0.4 * np.log(growth))))[:, None]
    return sum((z**k * np.exp(-1j * k * X)).real / k for k in range(1, 5)) + np.abs(z) ** 2 * np.exp(-X)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    times, path = np.linspace(0, SPAN, 300), tmp_path_factory.mktemp("wake") / "model.nc"
    noisy = wake(times) + 0.02 * np.random.default_rng(0).standard_normal((300, len(X)))
    gpopinf.save(gpopinf.fit({"t": times, "u": noisy}, families="periodic,fallback"), path)
    return gpopinf.load(path)


def check(forecast, truth, error, width):
    assert relative(forecast["u"], truth) < error
    assert_calibrated(band(forecast, "u", truth), coverage=0.85, width=width)


def test_the_orbit_is_forecast_and_the_spin_up_is_kept(model):
    assert "period 4.76" in (found := gpopinf.summary(model)["members"][0]["found"]) and "spin-up" in found
    for times, error, width in ((np.linspace(SPAN, 135, 50), 0.02, 3), (np.linspace(0, 40, 77), 0.15, 1.5)):
        check(gpopinf.predict(model, times), wake(times), error, width)


def test_a_start_on_the_orbit_follows_it_and_one_off_it_is_not_trusted(model):
    times = np.linspace(0, 20, 30)
    forecast = gpopinf.predict(model, times, start={"t": [0.0], "u": wake(np.array([61.3]))})
    check(forecast, wake(times + 61.3), 0.05, width=6)
    with pytest.warns(gpopinf.ModelWarning, match="no skill"):
        forecast = gpopinf.predict(model, times, start={"t": [0.0], "u": wake(np.array([12.0]))})
    check(forecast, wake(times + 12), np.inf, width=2)


def test_an_update_continues_the_orbit(model, tmp_path):
    later, times = np.linspace(100, 110, 20), np.linspace(5, 150, 60)
    noisy = wake(later) + 0.02 * np.random.default_rng(1).standard_normal((20, len(X)))
    gpopinf.save(gpopinf.update(model, {"t": later, "u": noisy}), tmp_path / "newer.nc")
    check(gpopinf.predict(gpopinf.load(tmp_path / "newer.nc"), times), wake(times), 0.1, width=1.5)


def test_clean_harmonics_of_equal_size_are_forecast_almost_exactly():
    """As when a table of POD coefficients is scaled column by column. The strongest peak is then any harmonic."""
    times, future = np.linspace(0, 60, 400), np.linspace(60, 90, 50)

    def table(at):
        return np.column_stack([(1 + k / 20) * wave(k * 1.3 * at) for k in range(1, 6) for wave in (np.sin, np.cos)])

    model = gpopinf.fit({"t": times, "u": table(times)}, families="periodic,fallback")
    assert relative(gpopinf.predict(model, future)["u"], table(future)) < 1e-3


@allow_warnings(OUT_OF_RANGE)
def test_the_band_allows_for_what_clean_data_cannot_show():
    times, future = np.linspace(0, 1, 100), np.linspace(1.01, 1.5, 50)
    model = gpopinf.fit({"t": times, "u": 3 * times + times**2 + 0.5 * np.sin(50 * times)})
    check(gpopinf.predict(model, future), 3 * future + future**2 + 0.5 * np.sin(50 * future), 1e-3, width=4)
