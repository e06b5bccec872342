"""A trajectory fit finds the true operators from a poor start, in any units of the state and of time."""

import numpy as np
import pytest
from helpers import relative
from scipy.linalg import expm

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.statespace.fit import fit_trajectories
from gpopinf.statespace.problem import Problem, Units

MATRIX, CONSTANT = np.array([[-0.1, 1.0], [-1.5, -0.2]]), np.array([0.3, 0.5])


@pytest.mark.parametrize(("state_unit", "time_unit"), [(1.0, 1.0), (300.0, 0.01), (0.002, 50.0)])
def test_the_operators_of_a_damped_oscillator(state_unit, time_unit):
    times = np.linspace(0, 15, 150)
    rest = -np.linalg.solve(MATRIX, CONSTANT)
    states = rest + expm(times[:, None, None] * MATRIX) @ [1.0, 0.0]
    values = states + 0.003 * np.random.default_rng(0).standard_normal(states.shape)
    run = Trajectory(time_unit * times, state_unit * values, Signal.none())
    problem = Problem([run], Units(state=state_unit, time=time_unit, inputs=np.zeros(0)))
    variance = np.full(2, 0.01 * state_unit**2)
    start = StateSpaceModel(Polynomial(2, "cA"), np.zeros((2, 3)), variance, variance / time_unit)

    operators = fit_trajectories(problem, start, {}).model.operators

    assert relative(operators[:, 0], CONSTANT * state_unit / time_unit) < 0.01
    assert relative(operators[:, 1:], MATRIX / time_unit) < 0.01
