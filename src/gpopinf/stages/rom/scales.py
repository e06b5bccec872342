"""The scales of a reduced model's variables, as its summary gives them."""

import numpy as np
import xarray as xr

from gpopinf.io.files.store import get_json
from gpopinf.io.stored.layout import layout_of


def scales_by_name(model: xr.Dataset) -> dict[str, float]:
    """Each part's. A variable that was taken apart also has, under its own name, the RMS of its parts'."""
    scales = {part.name: part.scale for part in layout_of(model)}
    for name, plan in get_json(model, "components", {}).items():
        own = [scales[label] for part in plan["parts"] for label in part]
        scales.setdefault(name, float(np.sqrt(np.mean(np.square(own)))))
    return scales
