"""A field of very many points is cleaned block by block, in memory or in chunks."""

import numpy as np
import pytest
import xarray as xr

from gpopinf.basis.cleaning import clean
from gpopinf.basis.wide import filled_block

TIMES, OWNER = np.linspace(0, 20, 60), np.zeros(60, dtype=int)


def wave(points=20_000):
    truth = np.sin(np.linspace(0, 6, points) - TIMES[:, None])
    return truth, truth + 0.05 * np.random.default_rng(0).standard_normal(truth.shape)


def cleaned(values, chunks):
    field = xr.DataArray(values.reshape(60, 100, -1), dims=("time", "y", "x"))
    return clean({"u": field.chunk(y=30, x=120) if chunks else field}, TIMES, OWNER, False)


@pytest.mark.parametrize("chunks", [False, True])
def test_outliers_and_gaps_are_filled_with_less_than_the_noise(chunks):
    (truth, values), generator = wave(), np.random.default_rng(1)
    gaps = generator.random(values.shape) < 0.1
    wild = np.array([0, 59, 7, 30]), np.array([5, 900, 12_345, 19_999])
    values[gaps], values[:, 77] = np.nan, np.nan
    values[wild], gaps[wild], gaps[:, 77] = [-9999, 8, -7, 50], True, False
    found = cleaned(values, chunks)
    filled = found.fields["u"].values.reshape(60, -1)
    assert found.outliers == {"u": 4} and np.isnan(filled[:, 77]).all()
    assert np.sqrt(np.mean((filled - truth)[gaps] ** 2)) < 0.02
    np.testing.assert_array_equal(filled[~gaps], values[~gaps])
    np.testing.assert_allclose(found.seen[:, 0], 1 - gaps.sum(axis=1) / 19_999)


@pytest.mark.parametrize("chunks", [False, True])
def test_a_brief_event_over_many_points_stays(chunks):
    values = wave()[1]
    values[20, 5000:5040] += 10
    assert cleaned(values, chunks).outliers == {}


def test_a_gap_is_its_conditional_mean():
    generator = np.random.default_rng(0)
    shapes, values = 0.9 * np.linalg.qr(generator.standard_normal((12, 3)))[0], generator.standard_normal((12, 1))
    covariance, lack = np.linalg.inv(np.eye(12) - shapes @ shapes.T), np.isin(np.arange(12), [0, 4, 5])
    expected = covariance[lack][:, ~lack] @ np.linalg.solve(covariance[~lack][:, ~lack], values[~lack])
    np.testing.assert_allclose(filled_block(values, np.flatnonzero(lack), shapes)[lack], expected, rtol=1e-5)
