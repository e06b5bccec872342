"""An estimate warns of a parameter that ended on a bound, and of no other."""

import numpy as np
import pytest

import gpopinf

TIMES = np.arange(1.0, 13)
NOISE = 0.1 * np.random.default_rng(0).standard_normal(len(TIMES))


def summary_of_line(slope, bounds):
    equations = {"equations": {"y": "a"}, "parameters": {"a": bounds}, "initial": {"time": 0, "y": 0}}
    return gpopinf.summary(
        gpopinf.estimate({"t": TIMES, "y": slope * TIMES + NOISE}, equations | {"noise": "constant"})
    )


@pytest.mark.parametrize(
    ("slope", "bounds"),
    [(2, {"min": 0}), (2, {"min": 1, "max": 3}), (-2, {"max": 0}), (-2, {"min": -3, "max": -1})],
)
def test_a_parameter_inside_its_bounds_gives_no_warning(slope, bounds):
    assert not summary_of_line(slope, bounds)["warnings"]


@pytest.mark.parametrize(
    ("slope", "side", "bound"),
    [(2, "min", 2.005), (2, "max", 1.995), (-2, "min", -1.995), (-2, "max", -2.005)],
)
def test_a_parameter_on_a_bound_gives_a_warning(slope, side, bound):
    with pytest.warns(gpopinf.ModelWarning, match="a ended on a bound"):
        summary = summary_of_line(slope, {side: bound})
    assert summary["parameters"]["a"]["mean"] == pytest.approx(bound)
