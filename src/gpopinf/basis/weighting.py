"""How a weighted inner product changes the singular values of white noise."""

import numpy as np

from gpopinf.runtime.arrays import Array

# The largest size of the simulated noise matrix.
_MOST_SNAPSHOTS = 150
_MOST_POINTS = 1500


def edge_factor(weights: Array, snapshots: int) -> float:
    """The factor by which `weights`, (n,), raise the ratio of white noise's largest singular value to its median.

    It is found by simulation, on a matrix of about the data's aspect ratio, and is at least one.
    """
    columns = min(len(weights), _MOST_POINTS)
    rows = int(np.clip(snapshots * columns / len(weights), min(snapshots, 20), _MOST_SNAPSHOTS))
    quantiles = np.quantile(weights, (np.arange(columns) + 0.5) / columns)

    noise = np.random.default_rng(0).standard_normal((rows, columns))
    unweighted = np.linalg.svd(noise, compute_uv=False)
    weighted = np.linalg.svd(noise * np.sqrt(quantiles), compute_uv=False)
    return max(1.0, float(weighted[0] / np.median(weighted) * np.median(unweighted) / unweighted[0]))
