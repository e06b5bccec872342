"""The proper orthogonal decomposition (POD) of centred, scaled snapshots, in memory or chunk by chunk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import svd

from gpopinf.basis.chunked import by_sketch, by_snapshots
from gpopinf.basis.decomposition import (
    Pod,
    centre,
    count_significant,
    leftover_variance,
    mode_signs,
    variable_scales,
    with_flat_tail,
)
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array


def compute_pod(
    fields: Mapping[str, Any], times: Array, owner: Array, scales: Mapping[str, float] | None, count: int
) -> Pod:
    """The POD of NumPy or dask arrays, (time, ...), with at most `count` modes.

    The variables are centred, divided by their `scales` and stacked into X, (m, n). With the SVD X = U Σ Vᵀ, the modes
    are the rows of Vᵀ and the coordinates are U Σ. Without `scales`, each is divided by its RMS about its mean.
    """
    if all(isinstance(field, np.ndarray) for field in fields.values()):
        return _in_memory(fields, times, owner, scales, count)
    if len(times) <= limits.EXACT_POD:
        return by_snapshots(fields, times, owner, scales, count)
    return by_sketch(fields, times, owner, scales, count)


def _in_memory(
    fields: Mapping[str, Array], times: Array, owner: Array, requested_scales: Mapping[str, float] | None, count: int
) -> Pod:
    """`compute_pod` by an SVD, which is randomised if both sides of the matrix are long."""
    centred = {name: centre(np.asarray(field), times, owner, name) for name, field in fields.items()}
    moments = {name: (np.sum(deviations**2), mean) for name, (deviations, mean) in centred.items()}
    scales = variable_scales(moments, len(times), requested_scales)
    matrix = np.hstack([deviations / scales[name] for name, (deviations, _) in centred.items()])
    scaled_mean = np.concatenate([mean / scales[name] for name, (_, mean) in centred.items()])

    if min(matrix.shape) <= limits.EXACT_POD:
        left, singular_values, modes = svd(matrix, full_matrices=False, check_finite=False)
    else:
        from sklearn.utils.extmath import randomized_svd

        left, singular_values, modes = randomized_svd(matrix, 4 * count, random_state=0)
        singular_values = with_flat_tail(singular_values, float(np.vdot(matrix, matrix)), min(matrix.shape))

    count = count_significant(singular_values, count)
    signs = mode_signs(left[:, :count])
    modes = modes[:count] * signs[:, None]
    coordinates = left[:, :count] * singular_values[:count] * signs

    variance = np.mean(matrix**2, axis=0)
    modes[:, variance == 0] = 0
    return Pod(
        scales=scales,
        mean=scaled_mean,
        modes=modes,
        coordinates=coordinates,
        singular_values=singular_values,
        variance=variance,
        leftover=leftover_variance(variance, modes, coordinates),
    )


def noise_edge(singular_values: Array, snapshots: int, points: int) -> float:
    """The singular value below which a mode cannot be told from white noise.

    It is the hard threshold of Gavish and Donoho (2014) for an unknown noise level: the median singular value, times a
    cubic in the aspect ratio.
    """
    short_side = min(snapshots - 1, points)  # Centring takes one degree of freedom.
    aspect = short_side / max(snapshots - 1, points)
    median = singular_values[min(short_side // 2, len(singular_values) - 1)]
    return float((0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) * median)
