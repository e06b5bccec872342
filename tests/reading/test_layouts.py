import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import WRITERS, Field

import gpopinf
from gpopinf.reading.arrays import streaming
from gpopinf.reading.observations.observations import read_observations
from gpopinf.settings import ReadSettings
from gpopinf.workflow.config import load_study
from gpopinf.workflow.plan import Plan
from gpopinf.workflow.running import run_job

QUICK = {"method": "paper", "rank": 2, "operators": "cA", "regularization": 0.0}
STEPS = np.array([8.0, 9.0])


def forecast_of(data, unit=1.0, start=None, **options):
    return gpopinf.predict(gpopinf.fit(data, **QUICK | options), unit * STEPS, start=start, draws=40)


def means(forecast):
    names = gpopinf.summary(forecast)["variables"]
    return np.column_stack([forecast[name].transpose("time", ...).values for name in names])


@pytest.fixture(scope="module")
def expected():
    values = means(forecast_of(Field(None).dataset()))
    assert np.abs(values - np.sin(Field(None).x - 0.8 * STEPS[:, None])).max() < 0.2
    return values


@pytest.mark.parametrize("layout", WRITERS)
@settings(max_examples=3)
@given(
    name=st.sampled_from(["u", "T", "Vx_1"]),
    time=st.sampled_from(["time", "t", "Time", "sim_time"]),
    unit=st.sampled_from([1.0, 2.0**-6, 64.0]),
    size=st.sampled_from([1.0, 1024.0]),
    seed=st.integers(0, 9),
)
def test_every_layout_gives_one_forecast(tmp_path_factory, expected, layout, name, time, unit, size, seed):
    pytest.importorskip({"zarr": "zarr", "parquet": "pyarrow"}.get(layout, "numpy"))
    data, options = WRITERS[layout](Field(tmp_path_factory.mktemp("data"), name, time, unit, size, seed))
    read = read_observations(
        data if isinstance(data, list) else [data],
        ReadSettings.parse({key: options[key] for key in options.keys() - {"scale"}}),
    )
    assert np.allclose(read["time"], unit * np.arange(16) / 2)
    np.testing.assert_allclose(means(forecast_of(data, unit, **options)) / size, expected, atol=2e-3)


@pytest.mark.parametrize("layout", sorted(WRITERS.keys() - {"long_table_with_other_names"}))
def test_the_workflow_reads_every_layout_and_watches_its_files(tmp_path, monkeypatch, layout):
    pytest.importorskip({"zarr": "zarr", "parquet": "pyarrow"}.get(layout, "numpy"))
    field = Field(tmp_path)
    data, options = WRITERS[layout](field)
    written = {str(path) for path in tmp_path.rglob("*") if path.is_file()}
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config.yaml").write_text("seed: 0")
    plan = Plan(load_study(["config.yaml"], {"experiments": {"e": {"data": data, **options}}}))
    job = plan.job(truth := plan.files["e"]["truth"])
    assert set(job.inputs) == written
    run_job(job.request, job.inputs, [truth])
    stored = gpopinf.load(truth)
    assert np.allclose(np.column_stack([stored[name].transpose("time", ...) for name in stored.data_vars]), field.u)


def test_each_component_has_its_own_scale():
    t, x = np.linspace(0, 12, 40)[:, None], np.linspace(0, 6, 12)
    q = np.stack([1e5 + 500 * np.sin(x - t), 1 + 0.1 * np.sin(2 * x - 1.7 * t)], axis=-1)
    q += [5, 0.001] * np.random.default_rng(0).standard_normal(q.shape)
    whole = forecast_of({"t": t[:, 0], "q": q}, rank=4)
    apart = forecast_of({"t": t[:, 0], "q": q}, rank=4, split="p,rho")
    assert np.abs(whole["q"][..., 1] - 1 - 0.1 * np.sin(2 * x - 1.7 * STEPS[:, None])).max() < 0.02
    assert np.allclose(whole["q_upper"], np.stack([apart["p_upper"], apart["rho_upper"]], axis=-1))


def test_a_complex_field_is_forecast_as_complex(tmp_path):
    t, x = np.linspace(0, 7.5, 30), np.linspace(0, 6, 8)
    noise = 0.01 * np.random.default_rng(0).standard_normal((30, 8))
    forecast = forecast_of({"t": t, "psi": np.exp(1j * (x - t[:, None])) + noise})
    assert np.abs(forecast["psi"] - np.exp(1j * (x - STEPS[:, None]))).max() < 0.1
    gpopinf.save(forecast, tmp_path / "f.nc")
    assert np.array_equal(gpopinf.load(tmp_path / "f.nc")["psi_lower"], forecast["psi_lower"])
    with pytest.warns(gpopinf.ModelWarning, match="imaginary part"):
        assert forecast_of({"t": t, "u": np.sin(x - t[:, None]) + noise + 5e-6j})["u"].dtype == float


@pytest.mark.parametrize("form", ["vector", "column", "npz", "dataset", "vtu"])
def test_a_single_state_starts_a_forecast(tmp_path, form):
    field = Field(tmp_path)
    data, options = WRITERS["pvd" if form == "vtu" else "npy"](field)
    name = "u" if form == "vtu" else "q"
    start = {
        "vector": field.u[4],
        "column": field.save("q0.npy", lambda path: np.save(path, field.u[4, :, None])),
        "npz": field.save("q0.npz", lambda path: np.savez(path, t=[0.0], q=field.u[4:5])),
        "dataset": xr.Dataset({"q": ("point", field.u[4])}),
        "vtu": tmp_path / "s4.vtu",
    }[form]
    forecast = gpopinf.predict(gpopinf.fit(data, **QUICK | options), [0.0, 1.0], start=start, draws=40)
    assert np.abs(forecast[name].transpose("time", ...) - field.u[[4, 6]]).max() < 0.15


def test_nodes_in_another_order_are_refused():
    field = Field(None)
    data = xr.Dataset({"u": (("time", "node"), field.u), "place": ("node", field.x)}, {"time": field.t})
    assert np.array_equal(forecast_of(data)["place"], field.x)
    with pytest.raises(gpopinf.InputError, match="different grid: its 'place'"):
        forecast_of(data, start=data.isel(node=slice(None, None, -1)))


def test_restarts_are_noticed_and_separate_runs_are_not_joined():
    data = Field(None).dataset()
    with pytest.warns(gpopinf.ModelWarning, match="--join"):
        read_observations([data.isel(time=slice(9)), data.isel(time=slice(8, None))], ReadSettings())
    with pytest.raises(gpopinf.InputError, match="both start at 0"):
        read_observations([data, 2 * data], ReadSettings(join=True))


@pytest.mark.parametrize("layout", ["compressed", "hdf5", "steps"])
def test_large_data_are_streamed_and_unpacked_once(tmp_path, monkeypatch, expected, layout):
    monkeypatch.setattr(streaming, "IN_MEMORY_VALUES", 50)
    monkeypatch.setattr(streaming, "CHUNK_VALUES", 32)
    field, sizes, original = Field(tmp_path), [], h5py.Dataset.__getitem__
    data, options = WRITERS["npy_per_step"](field) if layout == "steps" else (tmp_path / "a.h5", {})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"] = field.t
        file.create_dataset("u", data=field.u, **{"chunks": (1, 7), "compression": 1} if layout == "compressed" else {})

    def counted(self, key):
        values = original(self, key)
        sizes.extend([values.size] * (self.name == "/u"))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    np.testing.assert_allclose(means(forecast_of(data, **options)), expected, atol=2e-3)
    assert max(sizes, default=0) <= 32 and sum(sizes) == {"compressed": 1, "hdf5": 2, "steps": 0}[layout] * field.u.size
    assert all(each.chunks for each in read_observations([data], ReadSettings(**options)).data_vars.values())
