"""A reduced model of trajectories in time, from either method."""

from typing import Any

import xarray as xr

from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.io.files.store import get_json
from gpopinf.io.requests.later import NewData, known_times
from gpopinf.io.stored.rom import paper_rom_of, refined_rom_of
from gpopinf.io.stored.series import polynomial_of
from gpopinf.io.stored.variables import posterior_of
from gpopinf.models.fields import FieldModel
from gpopinf.rom.mixture import Mixture
from gpopinf.runtime.errors import InputError


class ReducedOrderModel(FieldModel):
    """A mixture of members; or else the paper's model, or the one polynomial of format 1."""

    diagnostics = "modes"

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__(dataset, (paper_rom_of if dataset.attrs["method"] == "paper" else refined_rom_of)(dataset))

    def _updated(self, new: NewData) -> xr.Dataset:
        from gpopinf.stages.rom.update import update_reduced

        if not isinstance(self.fitted, Mixture):
            raise InputError(
                "this model is of format 1, which cannot be updated. Fit it again, or use `predict --start`."
            )
        return update_reduced(self.dataset, self.fitted, new.sources, new.inputs, new.reading)

    def operators(self) -> tuple[Polynomial, Posterior, float]:
        """Those of its best polynomial member."""
        model = self.dataset
        return polynomial_of(model), posterior_of(model), float(model.attrs.get("polynomial_weight", 1))

    def summary(self) -> dict[str, Any]:
        """The paper's model has no verdict. One of format 1 has one member, and no skill by lead."""
        model = self.dataset
        summary = super().summary() | {
            "operators": model.attrs["operators"],
            "operator_mean": model["posterior_mean"].values.reshape(model.attrs["rank"], -1),
        }
        if model.attrs["method"] == "paper":
            return summary
        summary |= {"verdict": get_json(model, "verdict"), "outliers": sum(get_json(model, "outliers", {}).values())}
        if not isinstance(self.fitted, Mixture):
            only = {"family": "polynomial", "size": self.fitted.states, "weight": 1.0, "found": ""}
            return summary | {"members": [only]}
        if "learned_equations" in model.attrs:
            summary["equations"] = get_json(model, "learned_equations")
        skill = self.fitted.calibration.skill
        end = None if skill.useful_lead is None else float(known_times(model)[-1] + skill.useful_lead)
        return summary | {
            "members": get_json(model, "members"),
            "modes": self.fitted.states,
            "skill": [dict(zip(vars(skill), row, strict=True)) for row in zip(*vars(skill).values(), strict=True)],
            "useful_until": self.clock.label(end) if self.clock.origin and end is not None else end,
        }
