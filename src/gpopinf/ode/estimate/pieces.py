"""The fit of a chaotic record, which no single trajectory can follow, in pieces that each have their own start.

This is multiple shooting without continuity: the state at each restart is a further unknown. The growth of a small
perturbation is measured in e-foldings, which are the natural logarithm of the factor by which it grows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpopinf.ode.equations.solver import ode_control
from gpopinf.ode.estimate.descent import descend, fit_measurements
from gpopinf.ode.estimate.diagnosis import SUSPECT_FIT, relative_error_at
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.noise import provisional_likelihood
from gpopinf.ode.estimate.problem import Experiment, OdeProblem
from gpopinf.ode.estimate.search import search
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

_WINDOW_LENGTHS = (20, 10)  # measurements for each unknown, in the initial windows of the record that are fitted alone
_LONGEST_WINDOW = 1 / 3  # of the record
_CHAOTIC_GROWTH = 3.0  # e-foldings in each half of the record
_STRONGLY_CHAOTIC_GROWTH = 6.0  # the same, past which the start would have to be right to five digits
_GROWTH_PER_PIECE = 0.5  # e-foldings, so that the fit of a piece is nearly linear
_MEASUREMENTS_PER_STATE = 5  # the fewest in a piece, for each state that it adds to the unknowns
_MOST_UNKNOWNS = 600  # the Jacobian is dense
_GROWTH_STEPS = 40


class Pieces(NamedTuple):
    """A problem with restarts, and its rough optimum."""

    problem: OdeProblem
    x: Array
    relative_error: float  # the RMS error relative to the data's spread
    lyapunov_time: float  # the time in which a perturbation grows by a factor of e


def fit_in_pieces(problem: OdeProblem, seed: int, known: Array | None = None) -> Pieces | None:
    """Fit a chaotic record in pieces. Returns None if it is too short, not chaotic, or poorly fitted even at first.

    `known` is an x that fits the beginning of the record. Without it, such an x is searched for.
    """
    if problem.ode.parsed.increases or problem.ode.parsed.spec.cumulated:
        return None  # a restart would count as an increase
    elapsed = np.sort(problem.elapsed)
    for length in _WINDOW_LENGTHS:
        count = length * len(problem.names)
        if count > _LONGEST_WINDOW * len(elapsed):
            continue
        first_delay = min(experiment.data.times[0] - experiment.design.start for experiment in problem.experiments)
        if first_delay >= elapsed[count]:
            continue

        # One trajectory can follow a short window, which gives the parameters.
        shortened = [_shortened(experiment, elapsed[count]) for experiment in problem.experiments]
        window = OdeProblem(problem.ode, shortened, problem.integrator)
        x = known
        if x is None:
            try:
                x = search(provisional_likelihood(window), regression=None, estimates=[], noise_cost=0.0, seed=seed)[0]
            except FitError:
                continue
        if relative_error_at(window, x) > SUSPECT_FIT:
            continue

        growth = _perturbation_growth(problem, x)
        if growth.min() > _CHAOTIC_GROWTH:
            report("Fitting in pieces")
            lyapunov_time = problem.span / growth.sum()
            restarted = _with_restarts(problem, _GROWTH_PER_PIECE * lyapunov_time)
            x, _ = fit_measurements(provisional_likelihood(restarted), _with_restart_states(restarted, x))
            return Pieces(restarted, x, relative_error_at(restarted, x), float(lyapunov_time))
    return None


def is_strongly_chaotic(problem: OdeProblem, x: Array) -> bool:
    """Whether, at x, a perturbation grows so much over the record that a search for one trajectory is pointless."""
    is_long_enough = len(problem.values) * _LONGEST_WINDOW >= min(_WINDOW_LENGTHS) * len(x)
    return is_long_enough and bool(_perturbation_growth(problem, x).min() > _STRONGLY_CHAOTIC_GROWTH)


def _shortened(experiment: Experiment, duration: float) -> Experiment:
    """The experiment with only the measurements that lie within `duration` of its start."""
    data = experiment.data
    rows = data.times <= experiment.design.start + duration
    data = replace(data, times=data.times[rows], values=data.values[rows])
    return Experiment(data, experiment.design, experiment.errors[rows], experiment.sides[rows])


def _perturbation_growth(problem: OdeProblem, x: Array) -> Array:
    """The e-foldings of a small perturbation in each half of the longest experiment, (2,), by Benettin's method."""
    solver = problem.solvers[problem.experiment[np.argmax(problem.elapsed)]]
    control = ode_control(problem.state_size, problem.span, problem.integrator)
    times = solver.design.start + np.linspace(0, problem.span, _GROWTH_STEPS + 1)
    size = 1e-6 * problem.state_size

    state = solver.initial_states(x[None])[0]
    direction = np.full(len(size), len(size) ** -0.5)
    log_growths = []
    for begin, end in zip(times, times[1:], strict=False):
        step_solver = replace(solver, design=replace(solver.design, start=begin))
        starts = np.array([state, state + size * direction])
        state, perturbed_state = step_solver.solve(np.array([x, x]), starts, end[None], control)[:, 0]

        direction = (perturbed_state - state) / size
        growth = np.linalg.norm(direction)
        if not growth > 0:
            return np.zeros(2)
        direction /= growth
        log_growths.append(np.log(growth))
    return np.reshape(log_growths, (2, -1)).sum(axis=1)


def _with_restarts(problem: OdeProblem, duration: float) -> OdeProblem:
    """The problem cut into pieces that last for about `duration`, or longer if they would have too few measurements."""
    state_count = len(problem.state_size)
    fewest = max(_MEASUREMENTS_PER_STATE * state_count, len(problem.values) * state_count // _MOST_UNKNOWNS)
    experiments = []
    for experiment in problem.experiments:
        times = experiment.data.times
        running_counts = np.cumsum(np.sum(~np.isnan(experiment.data.values), axis=1))
        restarts = []
        begin = experiment.design.start
        count_before = 0
        for row in np.flatnonzero(np.diff(times) > 0):
            count_in_piece = running_counts[row] - count_before
            count_after = running_counts[-1] - running_counts[row]
            if times[row + 1] - begin >= duration and min(count_in_piece, count_after) >= fewest:
                # The next piece begins just before its first measurement.
                begin = times[row + 1] - 0.01 * (times[row + 1] - times[row])
                count_before = running_counts[row]
                restarts.append(begin)
        design = replace(experiment.design, restarts=np.array(restarts))
        experiments.append(replace(experiment, design=design))
    return OdeProblem(problem.ode, experiments, problem.integrator)


def _with_restart_states(problem: OdeProblem, window_x: Array) -> Array:
    """Extend the x of the initial window by the states at the problem's restarts.

    Each piece starts where the one before it ends. That state is then fitted to the piece, with the parameters fixed.
    """
    x = np.append(window_x, np.zeros(len(problem.names) - len(window_x)))
    weights = provisional_likelihood(problem)
    control = ode_control(problem.state_size, problem.span, problem.integrator)
    for k, solver in enumerate(problem.solvers):
        design = solver.design
        times = problem.elapsed + design.start
        edges = [design.start, *design.restarts, np.inf]
        state = solver.initial_states(x[None])
        for piece, places in enumerate(problem.layout.restart_index[k]):
            previous_piece = replace(solver, design=replace(design, start=edges[piece], restarts=np.zeros(0)))
            x[places] = np.nan_to_num(previous_piece.solve(x[None], state, design.restarts[[piece]], control)[0, 0])

            rows = (problem.experiment == k) & (times > edges[piece + 1]) & (times <= edges[piece + 2])
            x[places] = _fit_restart_state(weights, x, places, rows)
            state = x[places][None]
    return x


def _fit_restart_state(weights: Likelihood, x: Array, places: Array, rows: Array) -> Array:
    """The values of x[places] that best fit the measurements in the mask `rows`, with the rest of x fixed."""
    problem = weights.problem
    reach = problem.elapsed[rows].max() * (1 + 1e-9)
    residual_rows = problem.with_priors(rows)
    trial = x.copy()

    def residuals(state: Array) -> tuple[Array, Array]:
        trial[places] = state
        values, jacobian = weights.linearise(trial, fine=False, reach=reach)
        return values[residual_rows], jacobian[residual_rows][:, places]

    bounds = (problem.lower[places], problem.upper[places])
    return descend(residuals, x[places], problem.scale[places], bounds, 1e-3, 15)[0]
