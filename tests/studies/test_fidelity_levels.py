"""Studies with two fidelities, fine = gain · coarse + correction, against regression and dense Gaussian processes."""

import numpy as np
import pytest
from dense_gaussians import assert_marginals, condition
from helpers import relative
from scipy.linalg import block_diag

from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.gp.kriging import Kriging
from gpopinf.series.member import Request
from gpopinf.studies.emulator import Emulator, fit_emulator
from gpopinf.studies.families.whole_runs import WholeRuns, choose_whole_runs
from gpopinf.studies.space import Space
from gpopinf.studies.task import TrainingRuns

RANGES = np.array([[0.0], [1.0]])
COARSE_POINTS = np.linspace(0, 1, 21)[:, None]
FINE_POINTS = COARSE_POINTS[::4]
WANTED = np.linspace(0.03, 0.97, 15)[:, None]


def coarse_result(points):
    """It varies too quickly for the fine runs alone to resolve."""
    return np.sin(14 * points)


def fine_result(points, gain):
    return gain * coarse_result(points) + 0.1 * points + 3


def regression_slope(gain):
    return np.polyfit(coarse_result(FINE_POINTS)[:, 0], fine_result(FINE_POINTS, gain)[:, 0], 1)[0]


@pytest.mark.parametrize("gain", [1.7, -0.6])
def test_an_emulator_learns_the_gain_between_the_levels(gain):
    points = np.vstack([COARSE_POINTS, FINE_POINTS])
    values = np.vstack([coarse_result(COARSE_POINTS), fine_result(FINE_POINTS, gain)])
    levels = np.repeat([0, 1], [len(COARSE_POINTS), len(FINE_POINTS)])
    emulator = fit_emulator(RANGES, points, values, levels)
    assert emulator.gain == pytest.approx([regression_slope(gain)], rel=1e-3)
    np.testing.assert_allclose(emulator.mean(WANTED), fine_result(WANTED, gain), atol=0.05)


def steady_runs(points, values):
    runs = [
        Trajectory(np.zeros(1), value[None], Signal.none(), parameters=point)
        for point, value in zip(points, values, strict=True)
    ]
    return TrainingRuns(runs, space=Space(points))


@pytest.mark.parametrize("gain", [1.7, -0.6])
def test_whole_runs_learn_the_gain_between_the_levels(gain):
    coarse = steady_runs(COARSE_POINTS, coarse_result(COARSE_POINTS))
    fine = steady_runs(FINE_POINTS, fine_result(FINE_POINTS, gain))
    member, _ = choose_whole_runs(fine, [coarse])
    assert member.gain == pytest.approx(regression_slope(gain), rel=1e-3)
    np.testing.assert_allclose(member.at(WANTED)[:, 0], fine_result(WANTED, gain), atol=0.05)


def gaussian_process(points, values, length, point):
    """A `Kriging` with a constant plus Matérn 5/2 kernel, and its mean and variance at `point` by dense algebra."""
    nugget = 1e-4
    theta = np.array([[np.log(length**-2), 1.0, 0.0, np.log(nugget)]])
    kriging = Kriging(RANGES, points[:, None], values[:, None], np.zeros(1, dtype=int), theta)

    count = len(points)
    joined = np.append(points, point)
    distance = np.sqrt(5) * np.abs(joined[:, None] - joined) / length
    kernel = 1 + (1 + distance + distance**2 / 3) * np.exp(-distance) + nugget * np.eye(count + 1)
    centred = values - values.mean()
    amplitude = centred @ np.linalg.solve(kernel[:count, :count], centred) / (count - 1)
    prior_mean = np.full(count + 1, values.mean())
    mean, covariance = condition(prior_mean, amplitude * kernel, np.eye(count, count + 1), values, 0)
    return kriging, mean[-1], covariance[-1, -1]


@pytest.fixture(scope="module")
def two_levels():
    """The coarse level's `Kriging` and the correction's, and their joint mean and covariance at the point 0.4."""
    coarse_points = np.linspace(0, 1, 5)
    fine_points = np.array([0, 0.7, 1])
    coarse = gaussian_process(coarse_points, np.sin(5 * coarse_points), 0.3, 0.4)
    correction = gaussian_process(fine_points, np.array([0.2, 0.9, 0.4]), 0.5, 0.4)
    krigings, means, variances = zip(coarse, correction, strict=True)
    return *krigings, np.array(means), block_diag(*variances)


def test_an_emulators_variance_adds_that_of_the_coarse_level(two_levels):
    coarse, correction, mean, covariance = two_levels
    gain, inflation = 1.7, 1.5
    coarse_level = Emulator(coarse, np.ones(1), 7.0)
    emulator = Emulator(correction, np.array([inflation]), 7.0, coarse_level, np.array([gain]))

    weights = np.array([gain, 1])
    point = np.array([[0.4]])
    assert relative(emulator.mean(point), weights @ mean) < 1e-5
    assert relative(emulator.variance(point), inflation * weights @ covariance @ weights) < 1e-5


@pytest.mark.parametrize("times", [np.zeros(1), np.arange(4.0)], ids=["steady", "in time"])
def test_draws_of_whole_runs_add_the_variance_of_the_coarse_level(two_levels, times):
    coarse, correction, mean, covariance = two_levels
    gain = 1.7
    coarse_mode = 1 + times
    correction_mode = 2 - 0.5 * times
    zero = np.zeros((len(times), 1))
    coarse_level = WholeRuns(times, zero, coarse_mode[None, :, None], coarse)
    member = WholeRuns(times, zero, correction_mode[None, :, None], correction, coarse_level, gain)
    scenario = Scenario(times, 0.0, Signal.none(), parameters=np.array([0.4]))
    draws = member.draw(Request(scenario, Trajectory(times, zero, Signal.none()), 20_000, 0, "auto")).paths

    weights = np.column_stack([gain * coarse_mode, correction_mode])
    assert_marginals(draws, weights @ mean, weights @ covariance @ weights.T)
