"""Which operators a refined model has: each richer one must earn its place in the evidence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpopinf.arrays import Array
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.io.series import Trajectory
from gpopinf.rom.filtering.fit import Fit, Guess, Problem, fit_trajectories, within_limits

_DECISIVE = 5.0  # log evidence
_MOST_WORK = 3e10  # multiply-adds in one iteration of a fit that nobody asked for
_MOST_UNKNOWNS = 700
_NEW_PRECISION = 100.0


def grow(problem: Problem, simplest: Fit, gp_noise: Array) -> list[Fit]:
    """`simplest`, then each model that adds N, H or G to the one before and has decisively more evidence."""
    fits = [simplest]
    for letters in (["N"] if simplest.guess.structure.inputs else []) + [
        "H",
        "HG",
    ]:  # centring a cubic gives an H
        current = fits[-1].guess
        structure = replace(current.structure, operators=current.structure.operators + letters)
        work = problem.samples * structure.rank * structure.unknowns**2
        if structure.unknowns > min(_MOST_UNKNOWNS, problem.samples * structure.rank * 2) or work > _MOST_WORK:
            continue
        richer = fit_trajectories(problem, _extended(current, structure, gp_noise), fits[-1].evidence + _DECISIVE)
        if richer and richer.evidence > fits[-1].evidence + _DECISIVE:
            fits.append(richer)
    return fits


def from_linear(problem: Problem, start: Guess) -> Guess:
    """A start for a nonlinear model: its linear part, fitted alone. That is cheap, and cannot blow up."""
    letters = "".join(letter for letter in start.structure.operators if letter in "cAB")
    if "A" not in letters or letters == start.structure.operators:
        return start
    linear = replace(start.structure, operators=letters)
    guess = transferred(start, problem.trajectories, problem, linear, np.eye(linear.rank))
    fit = fit_trajectories(problem, within_limits(guess, problem))
    return _extended(fit.guess, start.structure, start.noise) if fit else start


def _extended(guess: Guess, structure: Polynomial, gp_noise: Array) -> Guess:
    """The same dynamics, with zeros for the new operators.

    A poor model's drift can swallow the noise, and MacKay's updates would not bring that back from zero.
    """
    operators = np.zeros((structure.rank, structure.width))
    operators[:, np.isin(structure.groups, list(guess.structure.operators))] = guess.operators
    precisions = dict.fromkeys(set(structure.operators) - set(guess.structure.operators), _NEW_PRECISION)
    return Guess(structure, operators, precisions | _released(guess), np.maximum(guess.noise, gp_noise), guess.drift)


def _released(guess: Guess) -> dict[str, float]:
    """Its precisions, with c and A's diagonal set free: once pinned at zero they would stay so in the next model."""
    return {name: min(alpha, 1.0) if name in "ca" else alpha for name, alpha in guess.precisions.items()}


def transferred(
    guess: Guess, before: Sequence[Trajectory], problem: Problem, structure: Polynomial, rotation: Array
) -> Guess:
    """A start for `problem` that moves as `guess` does on `before`, which are the same snapshots.

    `rotation`, (old r, new r), takes a velocity from the old coordinates to the new.
    """
    rank = guess.structure.rank
    old = np.vstack([guess.structure.features(each.values[:, :rank], each.signal(each.times)) for each in before])
    new = np.vstack([structure.features(each.values, each.signal(each.times)) for each in problem.trajectories])
    unit = problem.units.of_operators(structure)
    design = new * unit
    ridge = 1e-8 * np.mean(design**2) * len(design) * np.eye(structure.width)
    operators = np.linalg.solve(design.T @ design + ridge, design.T @ old @ guess.operators.T @ rotation).T * unit
    shares = rotation**2
    missing = np.maximum(1 - shares.sum(axis=0), 0)  # of a new mode, in the old basis
    size = np.concatenate([each.values for each in problem.trajectories]).var(axis=0)
    noise = guess.noise @ shares + missing * guess.noise.max()
    drift = guess.drift @ shares + (missing + 1e-4) * size / problem.units.time
    return Guess(structure, operators, _released(guess), noise, drift)
