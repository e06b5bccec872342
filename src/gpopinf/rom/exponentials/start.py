"""The hidden states of a new trajectory, from its first snapshots."""

import numpy as np

from gpopinf.arrays import Array
from gpopinf.rom.exponentials.terms import Design

_WIDER = 1.5  # a new trajectory's amplitudes, beside the RMS of those seen
_ON_ORBIT = 3.0  # the largest mean square miss, in variances of the noise, of a start that lies on the orbit


def free_prior(amplitudes: Array, usual: Design, runs: int) -> Array:
    """F, (R, k, z), such that a new run's free amplitudes are F z, in the columns of run 0.

    Each term keeps the shapes that it had in any run or under any input, at any phase. `usual` is the design of a run.
    """
    factors = []
    for term in range(usual.term.max() + 1):
        own = np.flatnonzero((usual.term == term) & (usual.channel == 0))
        for channel in range(usual.channel.max() + 1):
            seen = np.flatnonzero((usual.term == term) & (usual.channel == channel))
            size = np.sqrt(np.mean(np.sum(usual.values[:, seen] ** 2, axis=1))) if channel >= runs else runs**-0.5
            shape = _WIDER * size * amplitudes[:, seen]
            for turned in [shape] if len(own) == 1 else [shape / 2**0.5, shape[:, ::-1] * [-1, 1] / 2**0.5]:
                factors.append(np.zeros_like(amplitudes))
                factors[-1][:, own] = turned
    return np.stack(factors, axis=-1) if factors else np.zeros((*amplitudes.shape, 0))


def new_amplitudes(prior: Array, functions: Array, values: Array, sd: Array) -> tuple[Array, Array]:
    """The posterior's mean, (R, k), and factor, (R, k, z), given `values` ± `sd`, (m, R), and `functions`, (m, k)."""
    seen = ((functions @ prior) / sd.T[:, :, None]).reshape(values.size, -1)
    spectrum, vectors = np.linalg.eigh(seen.T @ seen)
    root = vectors / np.sqrt(1 + np.maximum(spectrum, 0))
    return prior @ (root @ (root.T @ (seen.T @ (values / sd).T.ravel()))), prior @ root


def phase_weights(orbit: Array, values: Array, sd: Array) -> Array | None:
    """The posterior over the phases of `orbit`, (phases, m, R), given `values` ± `sd`. None if none of them fits."""
    variance = sd**2 + np.mean(np.diff(orbit, axis=0) ** 2, axis=0)  # with the grid's own coarseness
    misfit = np.sum((orbit - values) ** 2 / variance, axis=(1, 2))
    if misfit.min() > _ON_ORBIT * (values.size + 2):
        return None
    weights = np.exp((misfit.min() - misfit) / 2)
    return np.asarray(weights / weights.sum())
