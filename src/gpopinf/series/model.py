"""A stored model from the default `fit`."""

from typing import Any

import xarray as xr

from gpopinf.paper.model import OperatorModel
from gpopinf.reading.arguments.new_data import NewData, known_times
from gpopinf.series.calibration.by_lead import ByLead
from gpopinf.series.messages import MESSAGES
from gpopinf.series.mixture import Mixture
from gpopinf.series.stored import mixture_of
from gpopinf.storage.store import get_json


class SeriesModel(OperatorModel):
    """A mixture of members that forecast in time. Its operators are those of its best polynomial member."""

    messages = MESSAGES
    fitted: Mixture[ByLead]

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__(dataset, mixture_of(dataset))

    def _updated(self, new: NewData) -> xr.Dataset:
        from gpopinf.series.update import update_reduced

        return update_reduced(self.dataset, self.fitted, new.sources, new.inputs, new.reading)

    def summary(self) -> dict[str, Any]:
        """The summary of a polynomial model, with the verdict, the members and the skill at each lead."""
        model = self.dataset
        summary = super().summary()
        summary["verdict"] = get_json(model, "verdict")
        summary["outliers"] = sum(get_json(model, "outliers", {}).values())
        if "learned_equations" in model.attrs:
            summary["equations"] = get_json(model, "learned_equations")
        summary["members"] = get_json(model, "members")
        summary["modes"] = self.fitted.states

        skill = vars(self.fitted.calibration.skill)
        summary["skill"] = [dict(zip(skill, row, strict=True)) for row in zip(*skill.values(), strict=True)]
        summary["useful_until"] = self._useful_until()
        return summary

    def _useful_until(self) -> str | float | None:
        """The date or the time at which the forecast ceases to be useful. None if the backtests found no such time."""
        useful_lead = self.fitted.calibration.skill.useful_lead
        if useful_lead is None:
            return None
        end = float(known_times(self.dataset)[-1] + useful_lead)
        return self.clock.label(end) if self.clock.origin else end
