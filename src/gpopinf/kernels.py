"""Compiling the numba routines ahead of their first use, for `python -m gpopinf.kernels`."""

import numpy as np

from gpopinf.compiled.compiler import cache_folder
from gpopinf.compiled.kalman import accumulate
from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.exponentials.terms import Run, Terms, design
from gpopinf.series.families.latent.forms import bare_form, linear_form, linear_start
from gpopinf.series.families.latent.paths import Forecaster
from gpopinf.series.families.latent.records import Records
from gpopinf.series.families.structural.components import Components
from gpopinf.statespace.fit import fit_trajectories
from gpopinf.statespace.problem import Problem, Units
from gpopinf.statespace.red_noise import RedNoise


def precompile() -> None:
    """Call each compiled routine once, on a tiny problem."""
    times = np.arange(4.0)
    one = np.ones(1)
    decay = Polynomial(1, "A")
    run = Trajectory(times, np.exp(-times)[:, None], Signal.none())

    # The integrator, and the filter and the smoother of a polynomial model.
    solve_ensemble(decay.field(Signal.none()), make_control(one), -one[None], one, 0.0, times)
    problem = Problem([run], Units(1.0, 1.0, np.zeros(0)))
    fit_trajectories(problem, StateSpaceModel(decay, -one[None], one, one), {})
    accumulate(np.ones((1, 1, 1)), np.ones((1, 1, 1)), one[None])

    # Red noise, and the response of an exponential to an input.
    RedNoise(1.0, 1.0, 1.0, 1.0).smooth(times, np.ones(4), times[:, None], times)
    design(Terms.none().plus(-1.0), [Run(times, Signal(times, times[:, None]), 0)], 1)

    # The latent family's lag maps.
    records = Records([run], 1.0, True)
    form = linear_form(bare_form(records), 1, np.zeros(0, dtype=int), 0)
    lag_model = linear_start(records, form)[0]
    Forecaster(lag_model, np.eye(2), one[None], 1e3, records.scalars[0], Signal.none()).paths(2 * times, 2, 0)

    # The structural family's components.
    components = Components.of(np.ones(8), np.zeros(0), 0)
    components.paths(components.prior(0.0), times, np.ones((4, 4)), times, np.ones(4), 2, np.random.default_rng(0))

    print(f"The kernels are compiled, in {cache_folder()}")


if __name__ == "__main__":
    precompile()
