"""What the data say about the state of a fitted trajectory, along it and at its end."""

import numpy as np

from gpopinf.core.state_space import SmoothedStates
from gpopinf.rom.filtering.filter import Filter
from gpopinf.rom.filtering.fit import Fit
from gpopinf.rom.filtering.problem import Problem


def smoothed_states(problem: Problem, fit: Fit) -> list[SmoothedStates]:
    """The smoothed states of each trajectory, at observations about half a natural time apart."""
    filtered = Filter(problem, fit.model)
    ratios, variances = filtered.smooth(np.zeros(len(fit.factor)), fit.factor)
    smoothed = []
    for k, ((times, y), rows) in enumerate(zip(filtered.nodes, filtered.rows, strict=True)):
        end, covariance = filtered.ends[k]
        observed = np.flatnonzero(~np.isnan(y[:, 0]))
        slots = np.floor((times[observed] - times[0]) / (problem.units.time / 2))
        kept = observed[np.unique(slots, return_index=True)[1]]
        kept = kept[times[kept] < times[-1]]
        noise = filtered.noise[rows][kept]
        mean = y[kept] - noise * ratios[0, rows][kept]
        sd = np.sqrt(np.maximum(noise - noise**2 * variances[0, rows][kept], 0))
        spectrum, vectors = np.linalg.eigh(covariance)
        end_factor = np.hstack(
            [filtered.jacobian.end(k).astype(fit.factor.dtype) @ fit.factor, vectors * np.sqrt(np.maximum(spectrum, 0))]
        )
        smoothed.append(SmoothedStates(np.append(times[kept], times[-1]), np.vstack([mean, end[:, 0]]), sd, end_factor))
    return smoothed
