"""A chaotic record, which no single trajectory can follow, fitted in pieces that each have their own start."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpopinf.ode.equations.solver import ode_control
from gpopinf.ode.estimate.descent import descend, fit_measurements
from gpopinf.ode.estimate.diagnosis import POOR_FIT, relative_miss
from gpopinf.ode.estimate.noise import first_weights
from gpopinf.ode.estimate.problem import Experiment, OdeProblem
from gpopinf.ode.estimate.search import search
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

_OPENINGS = (20, 10)  # measurements for each unknown, in the openings of the record that are tried alone
_LONGEST_OPENING = 1 / 3  # of the record
_CHAOTIC = 3.0  # e-foldings of a small error, in each half of the record
_HOPELESS = 6.0  # the same, past which the start would have to be right to five digits
_PIECE_GROWTH = 0.5  # e-foldings in a piece, so that its fit is nearly linear
_PER_STATE = 5  # the fewest measurements in a piece, for each state that it adds to the unknowns
_MOST_UNKNOWNS = 600  # the Jacobian is dense
_GROWTH_STEPS = 40


class Pieces(NamedTuple):
    """A problem with restarts, and its rough optimum."""

    problem: OdeProblem
    x: Array
    miss: float  # beside the data's spread
    folding: float  # the time in which an error grows e-fold


def fit_in_pieces(problem: OdeProblem, seed: int, known: Array | None = None) -> Pieces | None:
    """None if the record is too short, if its opening cannot be fitted either, or if it is not chaotic.

    `known` is an x that fits the opening, which is otherwise sought.
    """
    if problem.ode.parsed.increases or problem.ode.parsed.spec.cumulated:
        return None  # a restart would count as an increase
    elapsed = np.sort(problem.elapsed)
    for count in (each * len(problem.names) for each in _OPENINGS):
        if (
            count > _LONGEST_OPENING * len(elapsed)
            or min(e.data.times[0] - e.design.start for e in problem.experiments) >= elapsed[count]
        ):
            continue
        parts = [_part(each, -np.inf, each.design.start + elapsed[count]) for each in problem.experiments]
        opening = OdeProblem(problem.ode, parts, problem.integrator)
        try:
            x = search(first_weights(opening), None, [], 0.0, seed)[0] if known is None else known
        except FitError:
            continue
        if relative_miss(opening, opening.predict(x[None])[0]) > POOR_FIT / 2:
            continue
        if (growth := _growth(problem, x)).min() > _CHAOTIC:
            report("Fitting in pieces")
            folding = problem.span / growth.sum()
            pieces = _with_restarts(problem, _PIECE_GROWTH * folding)
            x = fit_measurements(first_weights(pieces), _marched(pieces, x))[0]
            return Pieces(pieces, x, relative_miss(pieces, pieces.predict(x[None])[0]), float(folding))
    return None


def is_far_from_followable(problem: OdeProblem, x: Array) -> bool:
    """Whether, at x, a small error grows so much over the record that no search for one trajectory is worth making."""
    is_long = len(problem.values) * _LONGEST_OPENING >= min(_OPENINGS) * len(x)
    return is_long and bool(_growth(problem, x).min() > _HOPELESS)


def _part(experiment: Experiment, after: float, until: float) -> Experiment:
    data = experiment.data
    rows = (data.times > after) & (data.times <= until)
    data = replace(data, times=data.times[rows], values=data.values[rows])
    return Experiment(data, experiment.design, experiment.errors[rows], experiment.sides[rows])


def _growth(problem: OdeProblem, x: Array) -> Array:
    """The e-foldings of a small error in each half of the longest experiment, (2,), by Benettin's method."""
    course = problem.courses[problem.experiment[np.argmax(problem.elapsed)]]
    control, size = ode_control(problem.state_size, problem.span, problem.integrator), 1e-6 * problem.state_size
    times = course.design.start + np.linspace(0, problem.span, _GROWTH_STEPS + 1)
    state, error, logs = course.initial_states(x[None])[0], np.full(len(size), len(size) ** -0.5), []
    for begin, end in zip(times, times[1:], strict=False):
        leg = replace(course, design=replace(course.design, start=begin))
        state, moved = leg.solve(np.array([x, x]), np.array([state, state + size * error]), end[None], control)[:, 0]
        error = (moved - state) / size
        if not (length := np.linalg.norm(error)) > 0:
            return np.zeros(2)
        error /= length
        logs.append(np.log(length))
    return np.reshape(logs, (2, -1)).sum(axis=1)


def _with_restarts(problem: OdeProblem, length: float) -> OdeProblem:
    states = len(problem.state_size)
    fewest = max(_PER_STATE * states, len(problem.values) * states // _MOST_UNKNOWNS)
    experiments = []
    for each in problem.experiments:
        times, counts = each.data.times, np.cumsum(np.sum(~np.isnan(each.data.values), axis=1))
        restarts, begin, used = [], each.design.start, 0
        for row in np.flatnonzero(np.diff(times) > 0):
            if times[row + 1] - begin >= length and min(counts[row] - used, counts[-1] - counts[row]) >= fewest:
                begin, used = times[row + 1] - 0.01 * (times[row + 1] - times[row]), counts[row]
                restarts.append(begin)
        experiments.append(replace(each, design=replace(each.design, restarts=np.array(restarts))))
    return OdeProblem(problem.ode, experiments, problem.integrator)


def _marched(pieces: OdeProblem, opening: Array) -> Array:
    """x, with each piece started where the one before it ended, and then fitted under the opening's parameters."""
    x = np.append(opening, np.zeros(len(pieces.names) - len(opening)))
    weights, control = first_weights(pieces), ode_control(pieces.state_size, pieces.span, pieces.integrator)
    for k, course in enumerate(pieces.courses):
        design, state, times = course.design, course.initial_states(x[None]), pieces.elapsed + course.design.start
        begins, ends = [design.start, *design.restarts], [*design.restarts[1:], np.inf]
        for piece, places in enumerate(pieces.layout.restart_index[k]):
            leg = replace(course, design=replace(design, start=begins[piece], restarts=np.zeros(0)))
            x[places] = np.nan_to_num(leg.solve(x[None], state, design.restarts[[piece]], control)[0, 0])
            rows = (pieces.experiment == k) & (times > begins[piece + 1]) & (times <= ends[piece])

            def residuals(start: Array, places: Array = places, rows: Array = rows) -> tuple[Array, Array]:
                x[places] = start
                values, jacobian = weights.linearise(x, fine=False, reach=pieces.elapsed[rows].max() * (1 + 1e-9))
                return values[pieces.with_priors(rows)], jacobian[pieces.with_priors(rows)][:, places]

            bounds = pieces.lower[places], pieces.upper[places]
            x[places] = descend(residuals, x[places], pieces.scale[places], bounds, 1e-3, 15)[0]
            state = x[places][None]
    return x
