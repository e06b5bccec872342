"""A user's own weights and modes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import allow_warnings, assert_calibrated, band, relative, waves
from scipy.linalg import eigh

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.basis.reduce import reduce
from gpopinf.cli.main import main
from gpopinf.reading.arrays import streaming
from gpopinf.reading.observations.observations import read_observations
from gpopinf.settings import ReadSettings, ReduceSettings

EDGES = 2 * np.pi * np.linspace(0, 1, 61) ** 3
X, VOLUME = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES)
TIMES, AHEAD = np.linspace(0, 12, 50), np.linspace(0, 18, 37)
FOURIER = np.array([np.sin(X), np.cos(X), np.sin(2 * X), np.cos(2 * X)])
QUICK = {"families": "oscillators,fallback"}


def field(times, noise=0.0):
    values = np.sin(X - times[:, None]) + 0.5 * np.cos(2 * X + 1.7 * times[:, None])
    values += noise * np.random.default_rng(0).standard_normal(values.shape)
    return xr.Dataset({"u": (("time", "x"), values), "volume": ("x", VOLUME)}, {"time": times, "x": X})


def basis_of(data, weights=None, modes=None, **settings):
    return reduce(read_observations([data], ReadSettings()), ReduceSettings(**settings), weights, modes)


@pytest.mark.parametrize("chunked", [False, True])
def test_weighted_modes_solve_the_generalised_eigenproblem(monkeypatch, chunked):
    monkeypatch.setattr(streaming, "IN_MEMORY_VALUES", 0 if chunked else 10**9)
    data, mass = field(TIMES, 0.05), np.diag(VOLUME / VOLUME.mean())
    centred = (data["u"] - data["u"].mean("time")).values
    energies, vectors = eigh(mass @ centred.T @ centred @ mass, mass)
    found = basis_of(data, "volume", scale="none")
    np.testing.assert_allclose(found["singular_values"][:4] ** 2, energies[::-1][:4], rtol=1e-5)
    modes = (found["basis"][:4] / found["root_weights"]).values
    np.testing.assert_allclose(np.abs(modes @ mass @ vectors[:, ::-1][:, :4]), np.eye(4), atol=1e-4)


def test_a_weighted_forecast_is_in_the_users_units_with_even_bands():
    model = gpopinf.fit(field(TIMES, 0.05), weights="volume", **QUICK)
    forecast, truth = gpopinf.predict(model, AHEAD), field(AHEAD)["u"]
    assert gpopinf.summary(model)["modes"] == 4 and relative(forecast["u"], truth) < 0.03
    assert_calibrated(band(forecast, "u", truth), coverage=0.88, width=1.5)
    width = (forecast["u_upper"] - forecast["u_lower"]).mean("time")
    assert width.max() < 3 * width.min()  # though the cells differ ten thousandfold
    assert relative(gpopinf.predict(model, AHEAD + 3, start=field(TIMES + 3))["u"], field(AHEAD + 3)["u"]) < 0.06


def test_weights_come_from_any_source(tmp_path):
    data = field(TIMES, 0.05)
    np.save(tmp_path / "w.npy", VOLUME)
    pd.DataFrame({"x": X, "size": VOLUME}).to_csv(tmp_path / "w.csv", index=False)
    expected = np.sqrt(VOLUME / VOLUME.mean())
    for source in (str(tmp_path / "w.npy"), str(tmp_path / "w.csv"), 7 * VOLUME, data["volume"]):
        np.testing.assert_allclose(basis_of(data, source)["root_weights"], expected)
    repeated = data.assign(volume=data["volume"].broadcast_like(data["u"]))
    np.testing.assert_allclose(basis_of(repeated, "volume")["root_weights"], expected)


def test_columns_keep_their_weights_under_automatic_scales():
    table = pd.DataFrame({"time": TIMES, "a": np.sin(TIMES), "b": 100 * np.cos(3 * TIMES)})
    np.testing.assert_allclose(basis_of(table, [1.0, 9.0])["point_variance"], [0.2, 1.8])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("volumes", "Did you mean 'volume'"),
        ("u", "changes with time"),
        (VOLUME[1:], "fits no variable"),
        (-VOLUME, "not negative"),
        (np.append(VOLUME[1:], np.nan), "no value at some points"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(InputError, match=message):
        basis_of(field(TIMES), weights)


def test_own_modes_are_kept_in_any_layout(tmp_path):
    data, own = field(TIMES, 0.05), np.linalg.qr(FOURIER.T)[0].T
    pd.DataFrame({"x": X} | {f"mode{k}": each for k, each in enumerate(own)}).to_csv(tmp_path / "m.csv", index=False)
    for source in (own, 3 * own.T, str(tmp_path / "m.csv"), xr.Dataset({"u": (("x", "mode"), own.T)})):
        found = basis_of(data, modes=source, rank=3, scale="none")
        np.testing.assert_allclose(found["basis"][:3], own[:3], atol=1e-12)
        np.testing.assert_allclose(
            found["series"][:, :3], (data["u"] - data["u"].mean("time")).values @ own[:3].T, atol=1e-9
        )


@allow_warnings("keeps leaving the basis", "is expected to leave the basis")
def test_too_few_modes_give_a_warning_and_wide_bands():
    with pytest.warns(ModelWarning, match="modes of --basis miss"):
        model = gpopinf.fit(field(TIMES, 0.05), weights="volume", basis=FOURIER[:2], **QUICK)
        forecast, truth = gpopinf.predict(model, AHEAD), field(AHEAD)["u"]
    assert gpopinf.summary(model)["modes"] == 2
    assert relative(forecast["u"], np.sin(X - AHEAD[:, None])) < 0.1
    assert_calibrated(band(forecast, "u", truth), coverage=0.9, width=1.5)


def test_the_modes_of_another_model(wave_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gpopinf.save(wave_model, "first.nc")
    waves(np.linspace(20, 30, 40), noise=0.1, seed=1).to_netcdf("second.nc")
    assert main(["fit", "second.nc", "--basis", "first.nc", "--rank", "4", "--operators", "cA", "-o", "m.nc"]) == 0
    model, later = gpopinf.load("m.nc"), np.linspace(30, 35, 20)
    np.testing.assert_allclose(model["basis"], wave_model["basis"], atol=1e-9)
    assert relative(gpopinf.predict(model, later)["u"], waves(later)["u"]) < 0.06


@pytest.mark.parametrize(
    ("modes", "rank", "message"),
    [
        (FOURIER[:, 1:], "auto", "each mode must have"),
        (FOURIER[[0, 1, 0]], "auto", "mode 3 is zero, or a combination"),
        (FOURIER, 5, "above the 4 mode"),
        (FOURIER * np.nan, "auto", "missing or infinite"),
    ],
)
def test_bad_modes_are_named(modes, rank, message):
    with pytest.raises(InputError, match=message):
        basis_of(field(TIMES), modes=modes, rank=rank)
