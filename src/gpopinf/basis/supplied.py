"""The user's own weights and modes, in the reduce stage. Weighted points are multiplied by √w before the POD."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpopinf.basis.decomposition import Pod
from gpopinf.basis.given import with_given_modes
from gpopinf.core.findings import Finding
from gpopinf.runtime.arrays import Array

Fields = Mapping[str, xr.DataArray]
_SPARE = 20  # modes of what the user's leave out, which the bands need
_POOR = 0.2  # the signal outside the modes, beside the data's size


def stacked(cells: Fields) -> Array:
    """The weights of all the points, (n,)."""
    return np.concatenate([each.values.ravel() for each in cells.values()])


def weighted(fields: Fields, cells: Fields | None) -> Fields:
    """Each field times √w, in its own precision."""
    if cells is None:
        return fields
    kinds = {name: np.result_type(field.dtype, np.float32) for name, field in fields.items()}
    return {name: field * np.sqrt(cells[name]).astype(kinds[name]) for name, field in fields.items()}


def weighted_scales(fields: Fields, cells: Fields) -> dict[str, float] | None:
    """Each variable's weighted RMS about its mean. None where the POD would find the same by itself."""
    if all(np.isclose(each.mean(), 1) for each in cells.values()):
        return None
    sizes = {
        name: np.sqrt((field.var("time") * cells[name]).mean() / cells[name].mean()) for name, field in fields.items()
    }
    return {name: float(size) or 1.0 for name, size in sizes.items()}


def on_given_modes(pod: Pod, modes: Fields, rank: int | None, edge: float) -> tuple[Pod, int, list[Finding]]:
    """`with_given_modes`, for `modes` in the data's units. Noise gives no singular value above `edge`."""
    blocks = [each.transpose("time", ...).values / pod.scales[name] for name, each in modes.items()]
    changed, count = with_given_modes(pod, np.hstack([each.reshape(len(each), -1) for each in blocks]), rank, _SPARE)
    rest = changed.singular_values[count:]
    few = len(pod.singular_values) < 2 * _SPARE and len(pod.mean) < len(pod.coordinates)  # too few to show the noise
    share = np.linalg.norm(rest if few else rest[rest > edge]) / np.linalg.norm(pod.singular_values)
    findings = [Finding("given_modes", {"count": count})]
    return changed, count, findings + [Finding("poor_basis", {"share": share})] * bool(share > _POOR)
