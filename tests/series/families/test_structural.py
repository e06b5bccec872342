"""Trends and seasons, and positive data."""

import numpy as np
import pytest
from helpers import NO_SKILL, OUT_OF_RANGE, allow_warnings, assert_calibrated, band, relative
from scipy.signal import lfilter

import gpopinf
from gpopinf.basis.positivity import is_plainly_positive, logarithm_offset
from gpopinf.series.families.structural.components import Components, loadings_of
from gpopinf.series.families.structural.seasons import find_seasons
from gpopinf.series.families.structural.sizes import Series, log_likelihoods


def test_the_likelihood_and_the_paths_are_those_of_a_dense_gaussian():
    random, (white, level, slope, rough, smooth, time, drift) = (
        np.random.default_rng(0),
        (0.3, 0.05, 0.02, 0.4, 0.6, 3, 0.1),
    )
    t, seen = np.append(0, np.sort(random.uniform(0, 20, 24))), np.arange(25) % 3 < 2
    sizes, power = np.array([white, level, slope, 1e12, rough, smooth, time, drift]), np.array([0.5])
    lag, shared = np.abs(t - t[:, None]), np.minimum(t, t[:, None])
    prior = 25 + level * shared + slope * np.outer(t, t) + (rough + smooth * (1 + lag / time)) * np.exp(-lag / time)
    prior += 0.5 * (1 + drift * shared) * np.cos(2 * np.pi * 0.2 * lag)
    data = prior[np.ix_(seen, seen)] + white * np.eye(seen.sum())
    y, loadings = random.normal(size=25), loadings_of(t, np.array([0.2]), np.zeros((25, 0)))

    found = log_likelihoods(sizes, power, 0, [Series(t[seen], loadings[seen], y[seen, None], np.ones(seen.sum()))])
    assert found[0] == pytest.approx(-(y[seen] @ np.linalg.solve(data, y[seen]) + np.linalg.slogdet(data)[1]) / 2)

    components, gain = Components.of(sizes, power, 0), np.linalg.solve(data, prior[seen]).T
    paths = components.paths(components.prior(0.0), t, loadings, y, np.where(seen, white, np.inf), 20_000, random)
    np.testing.assert_allclose(paths.mean(axis=1), gain @ y[seen], atol=1e-6)
    assert relative(np.cov(paths), prior - gain @ prior[seen]) < 0.07


def test_seasons_are_found_in_a_random_walk_and_seldom_where_there_are_none():
    random, t, none = np.random.default_rng(0), np.arange(700.0), np.zeros((700, 0))
    walk = 0.1 * random.normal(size=700).cumsum()
    week = np.sin(2 * np.pi * t / 24) * (1 + (t // 24 % 7 < 5)) + walk
    assert find_seasons(t, week[:, None], none).periods[:2] == pytest.approx([24, 168])
    assert find_seasons(t, (walk + np.sin(t))[:, None], none).periods == pytest.approx([2 * np.pi], rel=1e-3)
    driver = np.sin(t + 1)[:, None] + 0.1 * random.normal(size=(700, 1))
    assert not find_seasons(t, (walk + np.sin(t))[:, None], driver).periods
    false = [
        bool(find_seasons(t[:100], random.normal(size=(100, 1)).cumsum(axis=0), none[:100]).periods) for _ in range(60)
    ]
    assert np.mean(false) < 0.1


@pytest.mark.parametrize("integrations", [1, 2])
@allow_warnings(NO_SKILL, OUT_OF_RANGE, "of the draws leave the stability bound", "draws are unstable")
def test_the_band_holds_a_level_or_a_slope_that_wanders(integrations):
    t, bands = np.arange(120.0), []
    for seed in range(100, 112):
        y = np.random.default_rng(seed).standard_normal(120).cumsum()
        y = y.cumsum() if integrations == 2 else y
        forecast = gpopinf.predict(gpopinf.fit({"time": t[:80], "y": y[:80]}), t[80:])
        bands.append(band(forecast, "y", y[80:]))
    assert_calibrated(*bands, coverage=0.85, width=1.5)
    # A seed that is missed by far would hide the width of the others in an RMS.
    assert np.median([each.sd / each.error for each in bands]) < 2.5


def sales(rows=168, seed=0):
    random, t = np.random.default_rng(seed), np.arange(float(rows))
    season = 0.3 * np.sin(2 * np.pi * t / 12) + 0.3 * (t % 12 == 11)
    return t, np.exp(0.015 * t + 0.015 * random.normal(size=rows).cumsum() + season + 0.02 * random.normal(size=rows))


@pytest.fixture(scope="module")
def sales_model():
    t, y = sales()
    with pytest.warns(gpopinf.ModelWarning, match="far outside the range of the data"):
        return gpopinf.fit({"time": t[:132], "y": y[:132]}, until=167)


@allow_warnings(OUT_OF_RANGE)
def test_a_multiplicative_season_is_found_unaided(sales_model):
    (t, y), best = sales(), gpopinf.summary(sales_model)["members"][0]
    assert "in logarithms" in best["found"] and "12" in best["found"]
    forecast = gpopinf.predict(sales_model, t[132:])
    assert relative(forecast["y"], y[132:]) < 0.12
    assert_calibrated(band(forecast, "y", y[132:]), coverage=0.85, width=4)


@allow_warnings(OUT_OF_RANGE, "contradict the model")  # the forecast repeats them
def test_an_update_and_a_start_bring_a_new_level(sales_model, tmp_path):
    t, y = sales()
    with pytest.warns(gpopinf.ModelWarning, match="contradict the model"):
        gpopinf.save(gpopinf.update(sales_model, {"time": t[132:160], "y": 1.3 * y[132:160]}), tmp_path / "m.nc")
    assert relative(gpopinf.predict(gpopinf.load(tmp_path / "m.nc"), t[160:])["y"], 1.3 * y[160:]) < 0.1
    started = gpopinf.predict(sales_model, t[14:26], start={"time": t[:14], "y": 2 * y[5:19]})
    assert_calibrated(band(started, "y", 2 * y[19:31]), coverage=0.8, width=1.5)


@allow_warnings(NO_SKILL)
def test_sensors_update_a_seasonal_field():
    random, t, x = np.random.default_rng(0), np.arange(150.0), np.linspace(0, 1, 12)
    field = np.outer(random.normal(size=150).cumsum(), 1 + x) + np.outer(3 * np.sin(np.pi * t / 3), np.cos(3 * x))
    seen = field + 0.1 * random.normal(size=field.shape)
    model = gpopinf.fit({"time": t[:100], "y": seen[:100]}, families="structural")
    updated = gpopinf.update(
        model, {"time": t[100:], "y": np.where(np.isin(np.arange(12), [1, 10]), seen[100:], np.nan)}
    )
    before, after = (
        np.abs(gpopinf.predict(each, t[100:])["y"].values - field[100:]).mean() for each in (model, updated)
    )
    assert after < 0.2 < 1 < before


def outbreaks(rows=200):
    return np.exp(lfilter([0.5], [1, -1.3, 0.7], np.random.default_rng(0).standard_normal(rows)))


def test_what_is_plainly_positive():
    walk = np.random.default_rng(0).normal(size=200).cumsum()
    assert logarithm_offset(outbreaks()) == 0
    assert is_plainly_positive(outbreaks()[:, None]) and is_plainly_positive(np.floor(outbreaks())[:, None])
    assert not is_plainly_positive(outbreaks()[:, None] - 1)
    assert not is_plainly_positive((walk - walk.min() + 20)[:, None])


@pytest.mark.parametrize("transform", ["auto", "log", "none"])
@allow_warnings(NO_SKILL)
def test_positive_data_get_positive_bands_and_paths_unless_told_otherwise(transform):
    model = gpopinf.fit({"time": np.arange(200.0), "y": outbreaks()}, until=240, transform=transform)
    forecast = gpopinf.predict(model, np.arange(200.0, 240), paths=50, band="measurement")
    assert (forecast["y_lower"].min() > 0) == (forecast["y_paths"].min() > 0) == (transform != "none")


@allow_warnings(OUT_OF_RANGE)
def test_logarithms_are_undone_in_forecasts_starts_and_updates():
    t, rates = np.linspace(0, 10, 60), np.linspace(0.3, 0.6, 12)
    truth = np.exp(1 - np.outer(t, rates))
    seen = truth * np.exp(0.01 * np.random.default_rng(0).normal(size=truth.shape))
    model = gpopinf.fit({"time": t[:40], "y": seen[:40]}, transform="log", until=10)
    updated = gpopinf.update(model, {"time": t[40:50], "y": seen[40:50]})
    started = gpopinf.predict(model, t[20:30], start={"time": t[10:15], "y": seen[10:15]})
    np.testing.assert_allclose(started["y"], truth[20:30], rtol=0.1)
    for each in (model, updated):
        assert relative(gpopinf.predict(each, t[50:])["y"], truth[50:]) < 0.05
    with pytest.raises(gpopinf.InputError, match="'y' goes down to -1"):
        gpopinf.fit({"time": t, "y": np.append(seen[1:, 0], -1)}, transform="log")


def test_a_floor_gives_way_to_a_start_that_is_negative():
    t = np.linspace(0, 6, 80)
    model = gpopinf.fit({"time": t, "y": np.exp(-t) * (1 + 0.05 * np.random.default_rng(0).normal(size=80))})
    with pytest.warns(gpopinf.ModelWarning, match="far from every state in the data"):
        assert relative(gpopinf.predict(model, t, start={"y": -0.5})["y"], -0.5 * np.exp(-t)) < 0.1
