"""Centred, scaled POD, of arrays in memory or chunk by chunk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import svd

from gpopinf.basis.chunked import by_sketch, by_snapshots
from gpopinf.basis.decomposition import Pod, centre, kept_modes, leftover_of, scales_of, signs_of, with_tail
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array


def compute_pod(
    fields: Mapping[str, Any], times: Array, owner: Array, scales: Mapping[str, float] | None, count: int
) -> Pod:
    """At most `count` modes of (time, ...) arrays. Without `scales`, each is divided by its RMS about its mean."""
    if any(not isinstance(field, np.ndarray) for field in fields.values()):
        return (by_snapshots if len(times) <= limits.EXACT_POD else by_sketch)(fields, times, owner, scales, count)
    centred = {name: centre(np.asarray(field), times, owner, name) for name, field in fields.items()}
    sizes = scales_of({name: (np.sum(block**2), mean) for name, (block, mean) in centred.items()}, len(times), scales)
    matrix = np.hstack([block / sizes[name] for name, (block, _) in centred.items()])
    if min(matrix.shape) <= limits.EXACT_POD:
        left, values, modes = svd(matrix, full_matrices=False, check_finite=False)
    else:
        from sklearn.utils.extmath import randomized_svd

        left, values, modes = randomized_svd(matrix, 4 * count, random_state=0)
        values = with_tail(values, float(np.vdot(matrix, matrix)), min(matrix.shape))
    signs = signs_of(left[:, : kept_modes(values, count)])
    count = len(signs)
    modes, coordinates = modes[:count] * signs[:, None], left[:, :count] * values[:count] * signs
    variance = np.mean(matrix**2, axis=0)
    modes[:, variance == 0] = 0
    mean = np.concatenate([mean / sizes[name] for name, (_, mean) in centred.items()])
    return Pod(sizes, mean, modes, coordinates, values, variance, leftover_of(variance, modes, coordinates))


def noise_edge(singular_values: Array, snapshots: int, points: int) -> float:
    """The singular value below which a mode cannot be told from white noise of the median one's size.

    Gavish and Donoho (2014) give the factor, as a cubic in the aspect ratio.
    """
    side = min(snapshots - 1, points)
    aspect = side / max(snapshots - 1, points)
    median = singular_values[min(side // 2, len(singular_values) - 1)]
    return float((0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) * median)
