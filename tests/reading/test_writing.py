import numpy as np
import pytest
import xarray as xr
from forecasts import field_forecast, first_field, saved_with_dates
from scipy.io import loadmat

import gpopinf
from gpopinf.reading.formats.viewed import grid_mesh
from gpopinf.reading.observations.reading import read_source
from gpopinf.settings import ReadSettings


@pytest.fixture(scope="module", params=["mesh", "grid"])
def forecast(request, tmp_path_factory):
    return field_forecast(request.param, tmp_path_factory.mktemp("data"))


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_viewers_file_reads_back(tmp_path, forecast, suffix):
    gpopinf.save(forecast, tmp_path / f"f{suffix}")
    name, values = first_field(forecast)
    again = read_source(tmp_path / f"f{suffix}", ReadSettings(), "")
    assert again["time"].values.tolist() == [8, 8.25, 9] and np.array_equal(again[name], values)
    assert again["mesh_points"].values[:, 0].max() == 4.5 and again.sizes["cell"] in (6, 12)


def test_arrays_for_numpy_and_matlab(tmp_path, forecast):
    name, values = first_field(forecast)
    for suffix, load in {".npz": np.load, ".mat": loadmat}.items():
        gpopinf.save(forecast, tmp_path / f"f{suffix}")
        stored = load(tmp_path / f"f{suffix}")
        key = name if name in stored else "a__b__c_upper"
        assert np.array_equal(stored[key].reshape(3, -1), values) and stored["time"].ravel().tolist() == [8, 8.25, 9]


def test_an_extension_that_is_not_written_is_warned_of(tmp_path, forecast):
    with pytest.warns(gpopinf.ModelWarning, match="written as NetCDF"):
        gpopinf.save(forecast, tmp_path / "f.vtu")
    assert gpopinf.load(tmp_path / "f.vtu").equals(forecast)


def test_netcdf_has_cfs_metadata(tmp_path):
    with xr.open_dataset(saved_with_dates(tmp_path), decode_cf=False) as raw:
        assert raw.attrs["Conventions"].startswith("CF-") and "_FillValue" not in raw["x"].attrs
        assert (
            raw["u"].attrs["cell_measures"] == "area: area" and "area" in raw and "grid_mapping" not in raw["u"].attrs
        )


def test_an_undated_forecast_keeps_its_times_and_labels_within_cf(tmp_path, sir_model):
    forecast = gpopinf.predict(sir_model, [0.0, 2.5], draws=40)
    gpopinf.save(forecast, tmp_path / "f.nc")
    with xr.open_dataset(tmp_path / "f.nc", decode_cf=False) as raw:
        assert raw.attrs["Conventions"] == "CF-1.8"
        assert all(raw[dim].dtype.kind == "f" for dim in raw.dims if dim in raw.variables and raw[dim].ndim == 1)
    with xr.open_dataset(tmp_path / "f.nc") as again:
        assert again.equals(forecast) and again["reduced_draws"].sel(state="I", time=2.5).size == 40


@pytest.mark.parametrize("space", ["xyz", "zyx"])
def test_the_cells_of_a_volume_are_not_inside_out(space):
    points, ((_, cells),) = grid_mesh(xr.Dataset(coords={name: [0.0, 1, 2] for name in space}), list(space))
    assert np.allclose(np.linalg.det(points[cells[:, [1, 3, 4]]] - points[cells[:, :1]]), 1)
