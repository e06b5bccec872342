import dask.array
import numpy as np
import pytest
from helpers import relative, uneven, waves
from sklearn.decomposition import PCA

import gpopinf
from gpopinf.basis.gaps import fill_gaps
from gpopinf.basis.pod import compute_pod
from gpopinf.reading.arrays import streaming

TIMES = uneven(40, 15)
OWNER = np.zeros(40, dtype=int)


def test_matches_principal_components():
    u, p = (field.values for field in waves(TIMES, 0.1).values())
    basis = compute_pod({"u": u, "p": p}, TIMES, OWNER, {"p": 300}, 5)
    oracle = PCA(5, svd_solver="full").fit(np.hstack([u, p / 300]))
    assert relative(np.abs(basis.modes), np.abs(oracle.components_)) < 1e-8
    reconstruction = oracle.inverse_transform(oracle.transform(np.hstack([u, p / 300])))
    assert relative(basis.mean + basis.coordinates @ basis.modes, reconstruction) < 1e-12


def test_many_snapshots_in_tiles_match_principal_components():
    times = np.linspace(0, 200, 2000)
    u, p = (field.values for field in waves(times, 0.1, points=90).values())
    u[:, 7], u[:, 8] = 2.0, np.nan
    tiles = {"u": dask.array.from_array(u, (300, 40)), "p": dask.array.from_array(p.reshape(-1, 9, 10), (700, 2, 10))}
    basis, known = compute_pod(tiles, times, np.zeros(2000, int), None, 4), np.arange(180) != 8
    scaled = np.hstack([u / np.sqrt(np.nanmean(u.var(axis=0))), p / np.sqrt(p.var(axis=0).mean())])[:, known]
    oracle = PCA(4, svd_solver="full").fit(scaled)
    reconstruction = oracle.inverse_transform(oracle.transform(scaled))
    assert relative((basis.mean + basis.coordinates @ basis.modes)[:, known], reconstruction) < 1e-5
    assert relative(basis.singular_values[:4], oracle.singular_values_) < 1e-6
    assert np.sum(basis.singular_values**2) == pytest.approx(2000 * scaled.var(axis=0).sum())
    assert np.isnan(basis.mean[8]) and not basis.modes[:, 7:9].any()


def test_gaps_are_filled_from_the_modes():
    whole = waves(TIMES)["u"].values
    gappy = np.where(np.random.default_rng(0).random(whole.shape) < 0.2, np.nan, whole)
    gappy[:, 3] = np.nan
    filled = fill_gaps(gappy, TIMES, OWNER)
    assert np.isnan(filled[:, 3]).all()
    assert relative(np.delete(filled, 3, axis=1), np.delete(whole, 3, axis=1)) < 0.01


@pytest.mark.parametrize("distributed", [False, True])
def test_chunks_give_the_same_model(tmp_path, monkeypatch, distributed):
    data = waves(TIMES, 0.1, points=60)
    data["u"][:, 5] = np.nan
    data.to_netcdf(tmp_path / "data.nc")
    settings = {"rank": 4, "operators": "cA", "lift": "w=u/10", "train_until": 14}
    expected = gpopinf.fit(data, **settings)
    monkeypatch.setattr(streaming, "IN_MEMORY_VALUES", 10)
    monkeypatch.setattr(streaming, "CHUNK_VALUES", 1000)
    if distributed:
        client = pytest.importorskip("distributed").Client
        with client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
            found = gpopinf.fit(tmp_path / "data.nc", **settings)
    else:
        found = gpopinf.fit(tmp_path / "data.nc", **settings)
    assert found["basis"].dtype == np.float32  # the chunked path
    for name in ("basis", "series", "posterior_mean", "average.outside.ahead"):
        assert relative(found[name], expected[name]) < 1e-4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": 5}, "above the rank of the centred data, which is 4"),
        ({"scale": "pp=3"}, "Did you mean 'p'"),
        ({"lift": "w=log(u)"}, "not finite"),
        ({"lift": "u=p"}, "'u' already"),
        ({"operators": "cAB"}, "need --inputs"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(gpopinf.InputError, match=message):
        gpopinf.fit(waves(TIMES), **settings)


def test_constant_data_is_refused():
    with pytest.raises(gpopinf.InputError, match="nothing in the data changes"):
        gpopinf.fit(waves(TIMES) * 0 + 0.1)
