"""The user's own weights and modes, in the reduce stage. A point of weight w is multiplied by √w before the POD."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpopinf.basis.decomposition import Pod
from gpopinf.basis.given import with_given_modes
from gpopinf.core.findings import Finding
from gpopinf.runtime.arrays import Array

Fields = Mapping[str, xr.DataArray]
_RESIDUAL_MODES = 20  # of what the user's modes leave out, which the bands need
_MOST_SHARE_OUTSIDE = 0.2  # the norm of the signal outside the user's modes, relative to the data's, before a warning


def stacked_weights(weights: Fields) -> Array:
    """The weights of all the points, (n,)."""
    return np.concatenate([field_weights.values.ravel() for field_weights in weights.values()])


def weighted(fields: Fields, weights: Fields | None) -> Fields:
    """Each field times √w, in the field's own precision."""
    if weights is None:
        return fields
    products = {}
    for name, field in fields.items():
        dtype = np.result_type(field.dtype, np.float32)
        products[name] = field * np.sqrt(weights[name]).astype(dtype)
    return products


def weighted_scales(fields: Fields, weights: Fields) -> dict[str, float] | None:
    """Each variable's weighted RMS about its mean. None if the POD would find the same scales by itself."""
    if all(np.isclose(field_weights.mean(), 1) for field_weights in weights.values()):
        return None
    scales = {}
    for name, field in fields.items():
        variance = (field.var("time") * weights[name]).mean() / weights[name].mean()
        scales[name] = float(np.sqrt(variance)) or 1.0
    return scales


def on_given_modes(pod: Pod, modes: Fields, rank: int | None, noise_edge: float) -> tuple[Pod, int, list[Finding]]:
    """`with_given_modes`, for `modes` in the data's units, with a warning if they leave out much of the signal.

    Noise gives no singular value above `noise_edge`.
    """
    blocks = []
    for name, field in modes.items():
        scaled = field.transpose("time", ...).values / pod.scales[name]
        blocks.append(scaled.reshape(len(scaled), -1))
    changed, count = with_given_modes(pod, np.hstack(blocks), rank, _RESIDUAL_MODES)

    # With few points, the singular values do not show the noise level, and all of them count as signal.
    outside = changed.singular_values[count:]
    has_few_points = len(pod.singular_values) < 2 * _RESIDUAL_MODES and len(pod.mean) < len(pod.coordinates)
    if not has_few_points:
        outside = outside[outside > noise_edge]
    share_outside = np.linalg.norm(outside) / np.linalg.norm(pod.singular_values)

    findings = [Finding("given_modes", {"count": count})]
    if share_outside > _MOST_SHARE_OUTSIDE:
        findings.append(Finding("poor_basis", {"share": share_outside}))
    return changed, count, findings
