"""A fitted mixture as the Dataset that is stored, with the tables of its summary."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import xarray as xr

from gpopinf.runtime.arrays import Array
from gpopinf.series.calibration.by_lead import ByLead
from gpopinf.series.families.polynomial.equations import EquationMember
from gpopinf.series.learned_equations import listed_equations
from gpopinf.series.member import Member
from gpopinf.series.messages import MESSAGES
from gpopinf.series.mixture import Mixture
from gpopinf.series.stored import with_mixture
from gpopinf.series.task import Task
from gpopinf.series.verdict import Verdict
from gpopinf.storage.store import set_json

_LEAST_LISTED_WEIGHT = 0.005  # of a member in the summary


def model_dataset(
    start: xr.Dataset, pod: xr.Dataset, mixture: Mixture[ByLead], weights: Array, verdict: Verdict
) -> xr.Dataset:
    """Add the mixture, its verdict, and the table of its members' `weights`, (M,), to the first estimate, `start`."""
    if "fill_variance" in pod:
        mixture = _with_added_variance(mixture, pod["fill_variance"].values)
    model = with_mixture(start, mixture, weights)
    members = listed_members(model, mixture.calibration.members, weights)
    set_json(model, verdict=asdict(verdict), members=members)
    return model


def attach_learned_equations(model: xr.Dataset, task: Task, equations: EquationMember | None) -> None:
    """If sparse equations were sought, store those that were found, or an empty table."""
    were_sought = task.levels is not None and "sparse" in task.families and not task.period
    if not were_sought:
        return
    table = {} if equations is None else listed_equations(model, equations, task.spectrum.point_variance > 0)
    set_json(model, learned_equations=table)


def _with_added_variance(mixture: Mixture[ByLead], variance: Array) -> Mixture[ByLead]:
    """The mixture with a further `variance` at each point, (n,), at all times."""
    truncation = mixture.calibration.truncation
    truncation = replace(truncation, inside=truncation.inside + variance)
    return replace(mixture, calibration=replace(mixture.calibration, truncation=truncation))


def listed_members(model: xr.Dataset, members: Sequence[Member], weights: Array) -> list[dict[str, Any]]:
    """The summary's table of members, by falling weight. Members with the same description share a row."""
    listed_weights = weights * (weights >= _LEAST_LISTED_WEIGHT)
    listed_weights = listed_weights / listed_weights.sum()

    row_weights: Counter[tuple[str, int, str]] = Counter()
    for member, weight in zip(members, listed_weights, strict=True):
        description = MESSAGES.word(model, member.describe())
        row_weights[member.family, member.size, description] += weight

    return [
        {"family": family, "size": size, "weight": weight, "found": description}
        for (family, size, description), weight in row_weights.most_common()
        if weight
    ]
