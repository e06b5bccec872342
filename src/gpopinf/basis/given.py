"""A basis that begins with the user's own modes, and continues with the POD of what those leave out."""

from dataclasses import replace

import numpy as np

from gpopinf.basis.decomposition import Pod
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, counted

_DEPENDENCE_TOLERANCE = 1e-6  # on the share of a mode's length that is orthogonal to the modes before it
_NEGLIGIBLE_COORDINATE = 1e-6  # in norm, relative to the largest coordinate of the POD


def with_given_modes(pod: Pod, modes: Array, rank: int | None, spare: int) -> tuple[Pod, int]:
    """`pod` in a basis that begins with `modes`, (k, n), made orthonormal in their order; and how many of them it uses.

    A `rank` takes the first ones. Without it they are sorted by energy, and those with none are dropped. At most
    `spare` modes of the residual follow them.
    """
    leading = _orthonormalised(modes, np.isfinite(pod.mean), rank)
    overlap = pod.modes @ leading.T  # (K, k)
    coordinate_norms = np.linalg.norm(pod.coordinates @ overlap, axis=0)
    is_unused = coordinate_norms <= _NEGLIGIBLE_COORDINATE * pod.singular_values[0]
    if is_unused.all() or (rank and is_unused.any()):
        raise InputError(
            f"--basis: the data do not vary along mode {is_unused.argmax() + 1}. Check that it is for these data."
        )
    if rank is None:
        order = np.argsort(-coordinate_norms, kind="stable")[: np.sum(~is_unused)]
        leading = leading[order]
        overlap = overlap[:, order]

    # The data are U Σ Vᵀ, with orthonormal U. So their residual's SVD follows from that of Σ (Vᵀ − its projection).
    pod_norms = np.linalg.norm(pod.coordinates, axis=0)
    residual = pod_norms[:, None] * (pod.modes - overlap @ leading)
    rotation, residual_values, residual_modes = np.linalg.svd(residual, full_matrices=False)
    count = min(spare, int(np.sum(residual_values > 10 * _NEGLIGIBLE_COORDINATE * pod.singular_values[0])))
    residual_coordinates = (pod.coordinates / pod_norms) @ (rotation * residual_values)[:, :count]

    coordinates = np.hstack([pod.coordinates @ overlap, residual_coordinates])
    singular_values = np.concatenate(
        [np.linalg.norm(coordinates, axis=0), residual_values[count:], pod.singular_values[len(pod_norms) :]]
    )
    dropped_variance = residual_values[count:] ** 2 @ residual_modes[count:] ** 2 / len(coordinates)
    changed = replace(
        pod,
        modes=np.vstack([leading, residual_modes[:count]]).astype(pod.modes.dtype),
        coordinates=coordinates,
        singular_values=singular_values,
        leftover=pod.leftover + dropped_variance,
    )
    return changed, len(leading)


def _orthonormalised(modes: Array, is_observed: Array, rank: int | None) -> Array:
    """The first `rank` of the `modes`, on the observed points, made orthonormal as Gram–Schmidt would make them."""
    if not np.isfinite(modes[:, is_observed]).all():
        raise InputError("--basis has missing or infinite values at points that the data have.")
    if rank is not None and rank > len(modes):
        raise InputError(f"--rank {rank} is above the {counted(len(modes), 'mode')} of --basis.")

    modes = np.where(is_observed, modes[:rank], 0.0)
    orthonormal, triangle = np.linalg.qr(modes.T)
    diagonal = np.append(triangle.diagonal(), np.zeros(len(modes) - len(triangle)))  # Modes may outnumber points.
    dependent = np.flatnonzero(np.abs(diagonal) <= _DEPENDENCE_TOLERANCE * np.linalg.norm(modes, axis=1))
    if len(dependent):
        raise InputError(
            f"--basis: mode {dependent[0] + 1} is zero, or a combination of those before it. Leave it out."
        )
    return (orthonormal * np.sign(diagonal)).T
