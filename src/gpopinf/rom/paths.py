"""Draws of a refined model: uncertain operators and states, and a random drift."""

from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.compiled.tables import Control, Field
from gpopinf.core.posterior import Posterior, paired_normal
from gpopinf.dynamics.integrate import solve_ensemble


@dataclass(frozen=True)
class SmoothedStates:
    """The state at a few times. The last is correlated with the operators, as it starts the forecast."""

    times: Array  # (a,)
    mean: Array  # (a, r)
    sd: Array  # (a − 1, r)
    end_factor: Array  # (r, P + r), on the operators' normal numbers and then r of its own

    @classmethod
    def start(cls, time: float, mean: Array, sd: Array, unknowns: int) -> "SmoothedStates":
        factor = np.hstack([np.zeros((len(mean), unknowns)), np.diag(sd)])
        return cls(np.array([time]), mean[None], np.zeros((0, len(mean))), factor)


def draw_paths(
    field: Field,
    control: Control,
    operators: Posterior,
    anchors: SmoothedStates,
    drift: Array,
    step: float,
    times: Array,
    draws: int,
    seed: int,
) -> Array:
    """(draws, times, r), NaN from where a draw leaves the bound. A draw's path does not depend on `times`.

    Between two anchors a path is bent to meet the second. Past the last it runs free, and its drift is
    drawn anew every `step`.
    """
    rank = len(drift)
    normal = paired_normal(np.random.default_rng([seed, 3]), draws, operators.mean.size + rank)
    theta = operators.transform(normal[:, :-rank])
    last = len(anchors.times) - 1

    def anchored(k: int) -> Array:
        spread = normal @ anchors.end_factor.T if k == last else normal[:, -rank:] * anchors.sd[k]
        return anchors.mean[k] + spread

    def advance(k: int, state: Array, first: float, final: float, wanted: Array) -> Array:
        forcing = paired_normal(np.random.default_rng([seed, 4, k]), draws, rank) * np.sqrt(drift / (final - first))
        lost = np.isnan(state[:, 0])
        state = np.where(lost[:, None], control.centre, state)
        solution = solve_ensemble(field, control, theta, state, first, np.append(wanted, final), forcing=forcing)
        solution[lost] = np.nan
        return solution

    paths = np.empty((draws, len(times), rank))
    edges = np.searchsorted(times, anchors.times)
    for k in np.flatnonzero(np.diff(edges)).tolist():
        rows, (first, final) = slice(edges[k], edges[k + 1]), anchors.times[k : k + 2]
        solution = advance(k, anchored(k), first, final, times[rows])
        share = ((times[rows] - first) / (final - first))[:, None]
        paths[:, rows] = solution[:, :-1] + share * (anchored(k + 1) - solution[:, -1])[:, None]
    state, done, k = anchored(last), edges[-1], 0
    while done < len(times):
        first, final = anchors.times[-1] + step * np.array([k, k + 1])
        rows = slice(done, np.searchsorted(times, final, side="right"))
        solution = advance(last + k, state, first, final, times[rows])
        paths[:, rows], state, done, k = solution[:, :-1], solution[:, -1], rows.stop, k + 1
    return paths
