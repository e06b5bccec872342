"""The learned equations of a few columns, in the user's names and units."""

from collections import Counter
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import layout_of, root_weights
from gpopinf.reading.observations.inputs import input_names
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.equations import EquationMember

_Z = NormalDist().inv_cdf(0.975)


def listed_equations(model: xr.Dataset, member: EquationMember, moving: Array) -> dict[str, list[dict[str, Any]]]:
    """The summary's `equations`. `moving`, (n,), says which of the model's points are the member's columns."""
    names, units = [], []
    for part in layout_of(model):
        count = part.points.stop - part.first
        names += [part.name] if count == 1 else [f"{part.name}_{k}" for k in range(count)]
        units += [part.scale] * count
    columns, inputs = [name for name, own in zip(names, moving, strict=True) if own], input_names(model)
    entries, unit = (
        ["1", *columns, *inputs],
        np.concatenate([[1], (units / root_weights(model))[moving], np.ones(len(inputs))]),
    )
    equations: dict[str, list[dict[str, Any]]] = {name: [] for name in columns}
    terms = [sorted(each[each > 0].tolist()) for each in member.factors]
    for k in sorted(range(len(terms)), key=lambda k: (len(terms[k]), terms[k])):
        size = unit[1 + member.rows[k]] / unit[terms[k]].prod()
        estimate, reach = size * member.estimates[k], size * _Z * member.sds[k]
        powers = [entries[entry] + f"**{power}" * (power > 1) for entry, power in Counter(terms[k]).items()]
        equations[columns[member.rows[k]]].append(
            {
                "term": "*".join(powers) or "1",
                "estimate": float(estimate),
                "lower": float(estimate - reach),
                "upper": float(estimate + reach),
                "probability": float(member.probabilities[k]),
            }
        )
    return equations
