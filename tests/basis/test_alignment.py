"""Weights, modes and later measurements go to the points that their coordinates name."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forecasts import QUICK

import gpopinf
from gpopinf import InputError
from gpopinf.basis.read_modes import read_modes
from gpopinf.basis.read_weights import find_weights, point_weights
from gpopinf.basis.sensors import at_sensors
from gpopinf.reading.arrays.meshes import mesh_grid

T, LAT, LON = np.linspace(0, 9, 20), np.array([-10.0, 0, 20, 50]), np.array([0.0, 1, 3, 4])
AREA = xr.DataArray(1 + np.arange(16.0).reshape(4, 4), {"lat": LAT, "lon": LON}, name="area")
DATA = (xr.DataArray(np.sin(T), {"time": T}) * AREA).to_dataset(name="u")
SHUFFLED = AREA.isel(lat=[3, 2, 1, 0], lon=[2, 0, 3, 1])


def weights_of(given, data=DATA):
    return point_weights({"u": data["u"]}, find_weights(data, given)[1])["u"].values


@pytest.mark.parametrize(
    "given",
    [
        SHUFFLED,
        SHUFFLED.T,
        SHUFFLED.rename(lat="latitude", lon="longitude"),
        SHUFFLED.assign_coords(lat=SHUFFLED["lat"].astype("f4") + 1e-6),
        SHUFFLED.to_dataframe().reset_index().sample(frac=1, random_state=0).reset_index(drop=True),
    ],
    ids=["reordered", "transposed", "renamed", "rounded", "table"],
)
def test_weights_follow_their_coordinates(given):
    np.testing.assert_allclose(weights_of(given), AREA / AREA.mean())


def test_plain_arrays_follow_a_vector_of_positions():
    line = DATA.isel(lon=0, drop=True)
    np.testing.assert_allclose(weights_of({"lat": LAT[::-1], "w": [4.0, 2, 1, 1]}, line), [0.5, 0.5, 1, 2])


@pytest.mark.parametrize("given", [AREA.assign_coords(lat=LAT + 1), pd.DataFrame({"lat": LAT + 1, "w": 1.0})])
def test_weights_of_other_places_are_refused(given):
    with pytest.raises(InputError, match="different grid: its 'lat' differs"):
        weights_of(given)


def test_modes_follow_their_coordinates():
    modes = xr.concat([SHUFFLED, SHUFFLED**2], "mode").to_dataset(name="u")
    np.testing.assert_array_equal(read_modes(modes, {"u": DATA["u"]}, DATA).fields["u"], [AREA, AREA**2])
    with pytest.raises(InputError, match="different grid"):
        read_modes(modes.assign_coords(lon=LON + 9), {"u": DATA["u"]}, DATA)


def on_mesh(order, shift=0.0):
    """A wave on a chain of lines, in which the node at x = order[k] has the number k."""
    x, numbers = np.asarray(order, float), np.argsort(order)
    grid = mesh_grid(x[:, None] + shift, [("line", np.column_stack([numbers[:-1], numbers[1:]]))])
    return xr.Dataset({"u": (("time", "node"), np.sin(x - T[:, None]))}, {"time": T, **grid})


def test_measurements_on_a_mesh_that_is_numbered_otherwise():
    model = gpopinf.fit(on_mesh(range(6)), **QUICK)
    expected = at_sensors(model, on_mesh(range(6)), "later")
    np.testing.assert_array_equal(at_sensors(model, on_mesh([4, 0, 5, 2, 1, 3]), "later")[1], expected[1])
    with pytest.raises(InputError, match="another mesh"):
        at_sensors(model, on_mesh(range(6), shift=20), "later")
