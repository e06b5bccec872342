"""The paper's cases, as config.yaml defines them, at any seed."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import gpopinf
from gpopinf.basis.sensors import scaled_state
from gpopinf.reading.observations.observations import trajectory
from gpopinf.settings import EstimateSettings, FitSettings, ObserveSettings, SimulateSettings
from gpopinf.workflow.config import Experiment, load_study, varied
from gpopinf.workflow.observe import observe
from gpopinf.workflow.sampling import resample
from gpopinf.workflow.scoring import all_scores, scored_index, unseen_inputs
from gpopinf.workflow.simulate import simulate

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = ROOT.parent / "shared" / "data"


@cache
def truth_of(system: str) -> xr.Dataset:
    return simulate(SimulateSettings(system=system))


@dataclass
class Case:
    experiment: Experiment
    truth: xr.Dataset
    observations: xr.Dataset

    @classmethod
    def named(cls, name: str, **changes: Any) -> "Case":
        experiment = varied(load_study([ROOT / "config.yaml"], {}).experiments[name], changes, name)
        truth = truth_of(experiment.system)
        return cls(experiment, truth, observe(truth, experiment.section(ObserveSettings)))

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.experiment.until, 201)

    def fit(self) -> xr.Dataset:
        if self.experiment.equations:
            settings = self.experiment.section(EstimateSettings).model_dump()
            return gpopinf.estimate(self.observations, self.experiment.equations, **settings)
        return gpopinf.fit(self.observations, **self.experiment.section(FitSettings).model_dump())

    def scores(self, model: xr.Dataset) -> dict[str, float]:
        forecast = gpopinf.predict(model, self.times, inputs=unseen_inputs(self.truth), seed=self.experiment.seed)
        scores = all_scores(model, forecast, self.truth)
        if "basis" in model:
            true = resample(trajectory(self.truth, scored_index(self.truth)), self.times)
            coordinates = scaled_state(model, true, "the truth") @ model["basis"].values.T
            draws = forecast["reduced_draws"].values
            mean = draws[~np.isnan(draws).any(axis=(1, 2))].mean(axis=0)
            scores["reduced"] = np.linalg.norm(mean - coordinates) / np.linalg.norm(coordinates)
        return scores | {"warned": bool(gpopinf.summary(forecast)["warnings"])}


def print_row(*cells: Any) -> None:
    """One row of a Markdown table."""
    print(
        "|",
        " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )


def print_header(title: str, *names: str) -> None:
    print(f"\n## {title}\n")
    print_row(*names)
    print("|" + "---|" * len(names))
