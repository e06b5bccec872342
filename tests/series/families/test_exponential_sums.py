"""Sums of exponentials, fitted by themselves to signals with closed forms."""

import numpy as np
import pytest
from helpers import relative
from scipy.signal import lsim

from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.exponentials.oscillators import fit_oscillators
from gpopinf.series.families.exponentials.periodic import fit_orbit
from gpopinf.series.families.exponentials.projection import Samples
from gpopinf.series.families.exponentials.terms import Terms
from gpopinf.series.member import Request, Training
from gpopinf.studies.families.exponentials import choose_oscillators
from gpopinf.studies.space import Space
from gpopinf.studies.task import TrainingRuns


def draws_of(member, scenario, data):
    return member.draw(Request(scenario, data, draws=100, seed=0, integrator="auto"))


@pytest.mark.parametrize("input_size", [0.02, 50.0])
def test_the_response_to_inputs_of_any_size_is_that_of_the_plant(input_size):
    generator = np.random.default_rng(0)
    times = 0.25 * np.arange(300)
    shape = np.repeat(generator.uniform(-1, 1, 30), 10)
    truth = lsim(([1], [3, 1]), shape, times)[1][:, None]
    inputs = Signal(times, input_size * shape[:, None])
    data = Trajectory(times[:200], truth[:200] + 1e-3 * generator.standard_normal((200, 1)), inputs)

    member = fit_oscillators(Training([data], driven=True), most_terms=1)

    paths = draws_of(member, Scenario(times[200:], 0.0, inputs), data).paths
    assert relative(paths.mean(axis=0), truth[200:]) < 0.01


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
def test_a_start_on_an_orbit_gives_the_phase_in_any_units(size):
    """One value of a periodic series fits two phases, so the forecast must read further rows of the start."""

    def wave(times):
        return size * (np.sin(times) + 0.3 * np.cos(2 * times))[:, None]

    times = np.linspace(0, 40, 150)
    noise = 0.01 * size * np.random.default_rng(0).standard_normal((150, 1))
    data = Trajectory(times, wave(times) + noise, Signal.none())
    member = fit_orbit(Training([data]))

    start = Trajectory(times[:16], wave(times[:16] + 3), Signal.none())
    draws = draws_of(member, Scenario(times, 0.0, Signal.none(), start, continues=False), data)

    assert relative(draws.paths.mean(axis=0), wave(times + 3)) < 0.05
    assert [finding.code for finding in draws.findings] == ["start_rows"]


def score_of_a_term(amplitude, seed):
    """Return the score that an oscillation gains, where the first of 16 noisy coordinates has this `amplitude`."""
    times, frequency = np.linspace(0, 1, 400), 500.0
    values = np.random.default_rng(seed).standard_normal((400, 16))
    values[:, 0] += amplitude * np.sin(frequency * times)
    samples = Samples(Training([Trajectory(times, values, Signal.none())]))
    with_term = samples.project(Terms.none().plus(0.0, frequency, free=False))
    without_term = samples.project(Terms.none())
    return samples.score(with_term) - samples.score(without_term)


def test_a_term_in_one_of_many_coordinates_is_not_outweighed_by_its_idle_amplitudes():
    """An amplitude a gains m a² / 4 = 30 in log likelihood, which is less than the full price of 32 amplitudes."""
    amplitude = np.sqrt(4 * 30 / 400)
    assert np.mean([score_of_a_term(amplitude, seed) for seed in range(8)]) > 0


def test_a_term_that_is_in_no_coordinate_is_refused():
    assert max(score_of_a_term(0.0, seed) for seed in range(8)) < 0


def test_a_study_weighs_snapshots_by_their_noise():
    """Every third snapshot is said to be mostly filled in, and has ten times the noise of the others."""

    def decay(rate):
        return (1 + (2 + rate) * np.exp(-rate * times))[:, None]

    generator = np.random.default_rng(0)
    times = np.linspace(0, 4, 60)
    seen = np.where(np.arange(60) % 3 == 2, 0.01, 1.0)[:, None]
    rates = np.linspace(1, 2, 6)[:, None]
    runs = []
    for rate in rates:
        noise = 1e-3 * generator.standard_normal((60, 1)) / np.sqrt(seen)
        runs.append(Trajectory(times, decay(rate) + noise, Signal.none(), seen, rate))

    [(member, _)] = choose_oscillators(TrainingRuns(runs, space=Space(rates), noise=np.array([1e-6])), None)

    scenario = Scenario(times, 0.0, Signal.none(), continues=False, parameters=np.array([1.5]))
    assert relative(draws_of(member, scenario, runs[0]).paths.mean(axis=0), decay(1.5)) < 0.005
