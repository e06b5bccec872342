"""What a weighted inner product does to white noise."""

import numpy as np

from gpopinf.runtime.arrays import Array

_SNAPSHOTS, _POINTS = 150, 1500  # at most, in the trial


def edge_factor(weights: Array, snapshots: int) -> float:
    """How much further noise's largest singular value stands above its median one under `weights`, (n,)."""
    count = min(len(weights), _POINTS)
    typical = np.quantile(weights, (np.arange(count) + 0.5) / count)
    rows = int(np.clip(snapshots * count / len(weights), min(snapshots, 20), _SNAPSHOTS))
    noise = np.random.default_rng(0).standard_normal((rows, count))
    even, uneven = (np.linalg.svd(each, compute_uv=False) for each in (noise, noise * np.sqrt(typical)))
    return max(1.0, float(uneven[0] / np.median(uneven) * np.median(even) / even[0]))
