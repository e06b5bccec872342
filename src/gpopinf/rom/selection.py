"""Which operators a refined model has: each richer one must earn its place in the evidence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.rom.filtering.fit import Fit, fit_trajectories
from gpopinf.rom.filtering.problem import Problem, within_limits

_DECISIVE = 5.0  # log evidence
_MOST_WORK = 3e10  # multiply-adds in one iteration of a fit that nobody asked for
_MOST_UNKNOWNS = 700  # the posterior is dense in them
_NEW_PRECISION = 100.0  # a new operator starts at a tenth of its natural size, so that it cannot blow up


def grow(problem: Problem, simplest: Fit, gp_noise: Array) -> list[Fit]:
    """`simplest`, then each model that adds N, H or G to the one before and has decisively more evidence."""
    fits = [simplest]
    for letters in ["N", "H", "HG"][0 if simplest.model.dynamics.inputs else 1 :]:  # centring a cubic gives an H
        current = fits[-1].model
        dynamics = replace(current.dynamics, operators=current.dynamics.operators + letters)
        work = problem.samples * dynamics.rank * dynamics.unknowns**2
        if dynamics.unknowns > min(_MOST_UNKNOWNS, problem.samples * dynamics.rank * 2) or work > _MOST_WORK:
            continue
        richer = fit_trajectories(problem, *_extended(fits[-1], dynamics, gp_noise), fits[-1].evidence + _DECISIVE)
        if richer and richer.evidence > fits[-1].evidence + _DECISIVE:
            fits.append(richer)
    return fits


def from_linear(problem: Problem, start: StateSpaceModel) -> tuple[StateSpaceModel, dict[str, float]]:
    """A start for a nonlinear model, with its precisions: its linear part, fitted alone, which cannot blow up."""
    letters = "".join(letter for letter in start.dynamics.operators if letter in "cAB")
    if "A" not in letters or letters == start.dynamics.operators:
        return start, {}
    linear = replace(start.dynamics, operators=letters)
    model = transferred(start, problem.trajectories, problem, linear, np.eye(linear.rank))
    fit = fit_trajectories(problem, within_limits(model, problem), {})
    return _extended(fit, start.dynamics, start.measurement_noise) if fit else (start, {})


def _extended(fit: Fit, dynamics: Polynomial, gp_noise: Array) -> tuple[StateSpaceModel, dict[str, float]]:
    """The same dynamics, with zeros for the new operators.

    A poor model's process noise can swallow the noise, and MacKay's updates would not bring that back from zero.
    """
    model, operators = fit.model, np.zeros((dynamics.rank, dynamics.width))
    operators[:, np.isin(dynamics.groups, list(model.dynamics.operators))] = model.operators
    precisions = dict.fromkeys(set(dynamics.operators) - set(model.dynamics.operators), _NEW_PRECISION)
    return StateSpaceModel(
        dynamics, operators, np.maximum(model.measurement_noise, gp_noise), model.process_noise
    ), precisions | released(fit.precisions)


def released(precisions: dict[str, float]) -> dict[str, float]:
    """`precisions`, with c and A's diagonal set free: once pinned at zero they would stay so in the next model."""
    return {name: min(alpha, 1.0) if name in "ca" else alpha for name, alpha in precisions.items()}


def transferred(
    model: StateSpaceModel, before: Sequence[Trajectory], problem: Problem, dynamics: Polynomial, rotation: Array
) -> StateSpaceModel:
    """A start for `problem` that moves as `model` does on `before`, which are the same snapshots.

    `rotation`, (old r, new r), takes a velocity from the old coordinates to the new.
    """
    rank = model.dynamics.rank
    old = np.vstack([model.dynamics.features(each.values[:, :rank], each.inputs(each.times)) for each in before])
    new = np.vstack([dynamics.features(each.values, each.inputs(each.times)) for each in problem.trajectories])
    unit = problem.units.of_operators(dynamics)
    design = new * unit
    ridge = 1e-8 * np.mean(design**2) * len(design) * np.eye(dynamics.width)
    operators = np.linalg.solve(design.T @ design + ridge, design.T @ old @ model.operators.T @ rotation).T * unit
    shares = rotation**2
    missing = np.maximum(1 - shares.sum(axis=0), 0)  # of a new mode, in the old basis
    size = np.concatenate([each.values for each in problem.trajectories]).var(axis=0)
    noise = model.measurement_noise @ shares + missing * model.measurement_noise.max()
    process_noise = model.process_noise @ shares + (missing + 1e-4) * size / problem.units.time
    return StateSpaceModel(dynamics, operators, noise, process_noise)
