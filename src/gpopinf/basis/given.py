"""A basis that begins with the user's own modes, and goes on with the POD of what those leave out."""

from dataclasses import replace

import numpy as np

from gpopinf.basis.decomposition import Pod
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, counted

_DEPENDENT = 1e-6  # of a mode's length: what is left of it beside the modes before it
_NEGLIGIBLE = 1e-6  # a coordinate's size, beside the largest of the POD


def with_given_modes(pod: Pod, modes: Array, rank: int | None, spare: int) -> tuple[Pod, int]:
    """`pod` on `modes`, (k, n), made orthonormal in their order; and how many of those it begins with.

    A `rank` takes the first ones. Without it they are sorted by energy, and those with none are dropped.
    """
    observed = np.isfinite(pod.mean)
    if not np.isfinite(modes[:, observed]).all():
        raise InputError("--basis has missing or infinite values at points that the data have.")
    if rank is not None and rank > len(modes):
        raise InputError(f"--rank {rank} is above the {counted(len(modes), 'mode')} of --basis.")
    modes = np.where(observed, modes[:rank], 0.0)
    unit, triangle = np.linalg.qr(modes.T)
    left = np.append(triangle.diagonal(), np.zeros(len(modes) - len(triangle)))
    for k in np.flatnonzero(np.abs(left) <= _DEPENDENT * np.linalg.norm(modes, axis=1)):
        raise InputError(f"--basis: mode {k + 1} is zero, or a combination of those before it. Leave it out.")
    own = (unit * np.sign(left)).T
    overlap = pod.modes @ own.T  # (K, k)
    sizes = np.linalg.norm(pod.coordinates @ overlap, axis=0)
    idle = sizes <= _NEGLIGIBLE * pod.singular_values[0]
    if idle.all() or (rank and idle.any()):
        raise InputError(
            f"--basis: the data do not vary along mode {idle.argmax() + 1}. Check that it is for these data."
        )
    if rank is None:
        order = np.argsort(-sizes, kind="stable")[: np.sum(~idle)]
        own, overlap = own[order], overlap[:, order]
    energy = np.linalg.norm(pod.coordinates, axis=0)
    turn, values, further = np.linalg.svd(energy[:, None] * (pod.modes - overlap @ own), full_matrices=False)
    count = min(spare, int(np.sum(values > 10 * _NEGLIGIBLE * pod.singular_values[0])))
    coordinates = np.hstack([pod.coordinates @ overlap, (pod.coordinates / energy) @ (turn * values)[:, :count]])
    dropped = values[count:] ** 2 @ further[count:] ** 2 / len(coordinates)
    changed = replace(
        pod,
        modes=np.vstack([own, further[:count]]).astype(pod.modes.dtype),
        coordinates=coordinates,
        singular_values=np.concatenate(
            [np.linalg.norm(coordinates, axis=0), values[count:], pod.singular_values[len(energy) :]]
        ),
        leftover=pod.leftover + dropped,
    )
    return changed, len(own)
