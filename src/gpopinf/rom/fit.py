"""The refined fit of a reduced model: fit, choose, backtest, calibrate, and pass a verdict."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Posterior
from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.errors import FitError
from gpopinf.rom.basis.rank import ranks_to_try
from gpopinf.rom.calibration import Spectrum, calibrate
from gpopinf.rom.candidates import Search
from gpopinf.rom.filtering.problem import Problem
from gpopinf.rom.model import FittedRom
from gpopinf.rom.selection import transferred
from gpopinf.rom.units import training_inputs, units_of
from gpopinf.rom.verdict import GpSummary, Verdict, explain, judge

_FIRST_PROCESS_NOISE = 0.01  # of a mode's variance, in its natural time: enough for the filter to follow the data


@dataclass(frozen=True)
class Task:
    """All that the refined fit is given."""

    trajectories: list[Trajectory]  # in the K stored modes, with inputs up to `until`
    basis: Basis  # of those modes
    spectrum: Spectrum
    gps: GpSummary
    dynamics: Polynomial  # of the regression
    operators: Array  # (r, d), its mean
    choose_rank: bool  # if so, r is the highest to try
    choose_operators: bool  # if so, richer ones are tried too
    prior: str | float
    until: float
    margin: float
    integrator: str
    seed: int


def fit_rom(task: Task) -> tuple[FittedRom, Verdict, list[Finding]]:
    """The candidate that backtests best, with calibrated bands."""
    rank, offset = task.dynamics.rank, _input_offset(task.trajectories, task.dynamics)
    centred = [replace(t, inputs=replace(t.inputs, values=t.inputs.values - offset)) for t in task.trajectories]
    units = units_of(centred, rank, task.gps.derivatives)
    problem = Problem([replace(t, values=t.values[:, :rank]) for t in centred], units, task.integrator, task.prior)
    series, noise = np.vstack([each.values for each in centred]), task.gps.noise[:, :rank].mean(axis=0)
    process_noise = _FIRST_PROCESS_NOISE * series[:, :rank].var(axis=0) / units.time
    start = StateSpaceModel(task.dynamics, task.operators, noise, process_noise)
    start = transferred(start, task.trajectories, problem, task.dynamics, np.eye(rank))

    ranks = ranks_to_try(np.sqrt(task.spectrum.energy), rank) if task.choose_rank else [rank]
    search = Search(problem, centred, noise, task.until, task.margin, task.seed)
    candidates = search.candidates(start, ranks, task.choose_operators)
    if not candidates:
        raise FitError("no model could be integrated through the observations. Try a lower --rank.")
    best = candidates[0]
    calibration, dynamics = calibrate(best, task.spectrum), best.fit.model.dynamics
    shift, factor = _without_offset(dynamics, offset), best.fit.factor.reshape(dynamics.rank, dynamics.width, -1)
    operators = best.fit.model.operators @ shift
    factor = (shift.T @ factor if offset.any() else factor).reshape(1, dynamics.unknowns, -1)
    fitted = FittedRom(
        replace(task.basis, modes=task.basis.modes[: dynamics.rank]),
        series,
        replace(best.fit.model, operators=operators),
        Posterior(operators.reshape(1, -1), factor),
        best.smoothed,
        best.problem.step,
        calibration.inflation,
        calibration.variances,
        task.margin,
    )
    verdict, warnings = judge(best, calibration, task.gps, task.until, task.choose_rank)
    return fitted, verdict, [*explain(candidates, task.choose_rank, task.choose_operators), *warnings]


def _input_offset(trajectories: list[Trajectory], dynamics: Polynomial) -> Array:
    """The inputs' means, where c and A can absorb them. The priors then do not depend on the inputs' origins."""
    absorbs = "c" in dynamics.operators and "A" in dynamics.operators
    return training_inputs(trajectories).mean(axis=0) * absorbs


def _without_offset(dynamics: Polynomial, offset: Array) -> Array:
    """T, (d, d), such that O d(q, u − offset) = O T d(q, u)."""
    matrix = np.eye(dynamics.width)
    column = {tuple(factors): j for j, factors in enumerate(dynamics.factors.tolist())}
    for j, (first, second, _) in enumerate(dynamics.factors.tolist()):
        if first > dynamics.rank and (mean := offset[first - dynamics.rank - 1]):
            matrix[j, column[second, 0, 0]] = -mean
    return matrix
