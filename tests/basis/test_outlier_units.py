"""Outliers are found whatever the units and the origin of the data."""

import numpy as np
import pytest

from gpopinf.basis.outliers import find_outliers


@pytest.mark.parametrize("columns", [2, 40])
@pytest.mark.parametrize(("size", "origin"), [(1e-4, 0.0), (1.0, 0.0), (1e4, 1e6)])
def test_exactly_the_planted_values_are_found(columns, size, origin):
    times = np.linspace(0, 20, 120)
    values = np.sin(times[:, None] - np.linspace(0, 3, columns))
    values += 0.02 * np.random.default_rng(0).standard_normal(values.shape)
    planted = np.zeros(values.shape, dtype=bool)
    planted[[17, 60, 95], [0, columns // 2, columns - 1]] = True
    values[planted] += [5, -4, 6]

    found = find_outliers(origin + size * values, times, np.zeros(len(times), dtype=int))

    np.testing.assert_array_equal(found, planted)
