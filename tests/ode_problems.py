"""An ODE and its measurements, set up without a fit."""

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.ode.equations.design import Design
from gpopinf.ode.equations.schema import Equations, ParsedEquations
from gpopinf.ode.equations.system import Ode
from gpopinf.ode.estimate.problem import Experiment, OdeProblem


def problem_of(equations, columns, times, tables):
    """Each of `tables`, (times, columns), is one experiment that starts at time zero."""
    parsed = ParsedEquations(Equations.parse(equations, "the equations"), [], columns, [])
    experiments = []
    for number, values in enumerate(tables):
        design = Design(f"run {number}", 0.0, np.zeros(0), np.zeros((0, 2)), np.zeros(0))
        data = Trajectory(times, values, Signal.none())
        experiments.append(Experiment(data, design, np.full(values.shape, np.nan), np.zeros(values.shape)))
    return OdeProblem(Ode(parsed), experiments, "auto")
