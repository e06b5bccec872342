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

_WORTH_LISTING = 0.005  # a member's weight


def model_dataset(
    start: xr.Dataset, pod: xr.Dataset, mixture: Mixture[ByLead], weights: Array, verdict: Verdict
) -> xr.Dataset:
    """The first estimate `start`, with the mixture, its verdict, and the table of its members' `weights`, (M,)."""
    if "fill_variance" in pod:
        mixture = _with_added_variance(mixture, pod["fill_variance"].values)
    model = with_mixture(start, mixture, weights)
    members = listed_members(model, mixture.calibration.members, weights)
    set_json(model, verdict=asdict(verdict), members=members)
    return model


def attach_learned_equations(model: xr.Dataset, task: Task, equations: EquationMember | None) -> None:
    """Where sparse equations were sought, store those that were found, or an empty table."""
    were_sought = task.levels is not None and "sparse" in task.families and not task.period
    if not were_sought:
        return
    table = equations and listed_equations(model, equations, task.spectrum.point_variance > 0)
    set_json(model, learned_equations=table or {})


def _with_added_variance(mixture: Mixture[ByLead], variance: Array) -> Mixture[ByLead]:
    """With a further `variance` at each point, (n,), at all times."""
    truncation = mixture.calibration.truncation
    truncation = replace(truncation, inside=truncation.inside + variance)
    return replace(mixture, calibration=replace(mixture.calibration, truncation=truncation))


def listed_members(model: xr.Dataset, members: Sequence[Member], weights: Array) -> list[dict[str, Any]]:
    """The summary's table, the heaviest first. Members that read alike are one row."""
    shown, alike = weights * (weights >= _WORTH_LISTING), Counter[tuple[str, int, str]]()
    for each, weight in zip(members, shown / shown.sum(), strict=True):
        alike[each.family, each.size, MESSAGES.word(model, each.describe())] += weight
    return [
        {"family": family, "size": size, "weight": weight, "found": found}
        for (family, size, found), weight in alike.most_common()
        if weight
    ]
