"""`python -m gpopinf.kernels` compiles the kernels ahead of their first use."""

import numpy as np

from gpopinf.data.series import Trajectory
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.inference.statespace import Guess, Problem, fit_trajectories
from gpopinf.inference.units import Units
from gpopinf.kernels.compiler import cache_folder

model, times, one = Polynomial(1, "A"), np.arange(4.0), np.ones(1)
solve_ensemble(model.field(Signal.none()), make_control(one), -one[None], one, 0.0, times)
problem = Problem([Trajectory(times, np.exp(-times)[:, None], Signal.none())], Units(1.0, 1.0, np.zeros(0)))
fit_trajectories(problem, Guess(model, -one[None], {}, one, one))
print(f"The kernels are compiled, in {cache_folder()}")
