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

_Z_95 = NormalDist().inv_cdf(0.975)  # the half-width of a 95% interval, in standard deviations


def listed_equations(model: xr.Dataset, member: EquationMember, varying: Array) -> dict[str, list[dict[str, Any]]]:
    """The summary's table: for each column, the terms of its time derivative, by rising degree.

    `varying`, (n,), says which of the model's points are the member's columns.
    """
    column_names, column_units = _columns(model, varying)
    inputs = input_names(model)

    # A term is a product of entries of (1, x, u).
    entry_names = ["1", *column_names, *inputs]
    entry_units = np.concatenate([[1], column_units, np.ones(len(inputs))])
    terms = [sorted(factors[factors > 0].tolist()) for factors in member.factors]
    by_degree = sorted(range(len(terms)), key=lambda k: (len(terms[k]), terms[k]))

    equations: dict[str, list[dict[str, Any]]] = {name: [] for name in column_names}
    for k in by_degree:
        row = member.rows[k]
        unit = entry_units[1 + row] / entry_units[terms[k]].prod()
        estimate = unit * member.estimates[k]
        half_width = unit * _Z_95 * member.sds[k]
        equations[column_names[row]].append(
            {
                "term": _monomial(terms[k], entry_names),
                "estimate": float(estimate),
                "lower": float(estimate - half_width),
                "upper": float(estimate + half_width),
                "probability": float(member.probabilities[k]),
            }
        )
    return equations


def _columns(model: xr.Dataset, varying: Array) -> tuple[list[str], Array]:
    """The names of the `varying` points, and the factors that take their scaled values to the user's units."""
    names = []
    scales = []
    for part in layout_of(model):
        count = part.points.stop - part.first
        names += [part.name] if count == 1 else [f"{part.name}_{k}" for k in range(count)]
        scales += [part.scale] * count
    varying_names = [name for name, varies in zip(names, varying, strict=True) if varies]
    return varying_names, (scales / root_weights(model))[varying]


def _monomial(entries: list[int], names: list[str]) -> str:
    """The product of these `entries` of `names` as text, such as "x**2*y"."""
    powers = []
    for entry, power in Counter(entries).items():
        powers.append(f"{names[entry]}**{power}" if power > 1 else names[entry])
    return "*".join(powers) or "1"
