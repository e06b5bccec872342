"""New snapshots in a model's own variables and coordinates."""

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.errors import InputError
from gpopinf.io.layout import layout_of, template_of
from gpopinf.io.observations import like
from gpopinf.io.store import get_json
from gpopinf.rom.basis.lifting import lift


def scaled_state(model: xr.Dataset, snapshots: xr.Dataset, what: str) -> Array:
    """(times, n): lifted, scaled and centred as the training data were."""
    aligned = like(snapshots, template_of(model), what, "the model")
    fields = lift({str(name): aligned[name] for name in aligned.data_vars}, get_json(model, "settings")["lift"])
    count = aligned.sizes["time"]
    blocks = [
        fields[part.name].transpose("time", *part.space).values.reshape(count, -1) / part.scale
        for part in layout_of(model)
    ]
    return np.hstack(blocks) - model["mean"].values


def compress(model: xr.Dataset, snapshot: xr.Dataset) -> tuple[Array, Array]:
    """One snapshot's coordinates, (r,), by least squares on the points that it has; and what is left, (n,)."""
    state, basis = scaled_state(model, snapshot, "--start")[0], model["basis"].values
    known = np.isfinite(state)
    seen = (basis if known.all() else basis[:, known]).astype(float)
    gram = seen @ seen.T
    if np.linalg.eigvalsh(gram)[0] < 0.05:
        raise InputError(
            "--start has too many missing values in its first snapshot. Give a file that begins with a whole one."
        )
    coordinates = np.linalg.solve(gram, seen @ state[known])
    return coordinates, np.where(known, state - coordinates @ basis, 0)
