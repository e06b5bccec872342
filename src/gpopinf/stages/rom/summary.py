"""What a refined reduced model adds to its summary."""

from typing import Any

import xarray as xr

from gpopinf.io.files.store import get_json
from gpopinf.io.models.reading import read_model
from gpopinf.io.parsing.clock import Clock
from gpopinf.io.requests.later import known_times
from gpopinf.rom.model import FittedRom


def refined_summary(model: xr.Dataset) -> dict[str, Any]:
    """A model of format 1 has one member, and no skill by lead."""
    summary = {"verdict": get_json(model, "verdict"), "outliers": sum(get_json(model, "outliers", {}).values())}
    if not isinstance(fitted := read_model(model), FittedRom):
        return summary | {"members": [{"family": "polynomial", "size": fitted.states, "weight": 1.0, "found": ""}]}
    skill, clock = fitted.average.skill, Clock.of(model)
    end = None if skill.useful_lead is None else float(known_times(model)[-1] + skill.useful_lead)
    return summary | {
        "members": get_json(model, "members"),
        "modes": fitted.states,
        "skill": [dict(zip(vars(skill), row, strict=True)) for row in zip(*vars(skill).values(), strict=True)],
        "useful_until": clock.label(end) if clock.origin and end is not None else end,
    }
