"""`python -m gpopinf.kernels` compiles the kernels ahead of their first use."""

import numpy as np

from gpopinf.compiled.compiler import cache_folder
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.io.series import Trajectory
from gpopinf.rom.filtering.fit import Guess, Problem, fit_trajectories
from gpopinf.rom.units import Units

model, times, one = Polynomial(1, "A"), np.arange(4.0), np.ones(1)
solve_ensemble(model.field(Signal.none()), make_control(one), -one[None], one, 0.0, times)
problem = Problem([Trajectory(times, np.exp(-times)[:, None], Signal.none())], Units(1.0, 1.0, np.zeros(0)))
fit_trajectories(problem, Guess(model, -one[None], {}, one, one))
print(f"The kernels are compiled, in {cache_folder()}")
