"""New snapshots in a model's own variables and coordinates."""

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.io.components import taken_apart
from gpopinf.io.layout import layout_of, root_weights, template_of
from gpopinf.io.observations import like
from gpopinf.io.store import get_json
from gpopinf.rom.basis.lifting import lift


def scaled_state(model: xr.Dataset, snapshots: xr.Dataset, what: str) -> Array:
    """(times, n): lifted, scaled and centred as the training data were."""
    aligned = like(snapshots, template_of(model), what, "the model")
    fields = lift({str(name): aligned[name] for name in aligned.data_vars}, get_json(model, "settings")["lift"])
    fields = taken_apart(fields, get_json(model, "components", {}))
    count = aligned.sizes["time"]
    blocks = [
        fields[part.name].transpose("time", *part.space).values.reshape(count, -1) / part.scale
        for part in layout_of(model)
    ]
    return np.hstack(blocks) * root_weights(model) - model["mean"].values
