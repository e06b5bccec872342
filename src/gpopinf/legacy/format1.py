"""The refined reduced model of format 1: one polynomial, which fades to the data's mean if it lacks skill.

Nothing fits one any more. It is here so that stored models forecast as they did.
"""

from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import basis_of
from gpopinf.basis.start import unusual_start
from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Posterior, Stream, paired_normal
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.dynamics.integrate import make_control
from gpopinf.forecast.bands import UNSTABLE_SHARE, is_stable
from gpopinf.paper.model import OperatorModel
from gpopinf.paper.stored import operators_of
from gpopinf.reading.arguments.new_data import NewData
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.messages import MESSAGES
from gpopinf.series.truncation import TruncationError, overshoot, spread_of
from gpopinf.statespace.paths import FORECAST_RTOL, draw_paths
from gpopinf.statespace.red_noise import fluctuations
from gpopinf.storage.store import get_json
from gpopinf.storage.variables import Stored, arrays_of, require

FORMAT_1 = {
    "drift": Stored(("state",), "process noise: variance that the model's error adds in unit time"),
    "state_noise": Stored(("state",), "variance of the measurement noise"),
    "anchor_time": Stored(("anchor",), "times of the smoothed states"),
    "anchor_mean": Stored(("anchor", "state"), "smoothed states of the first trajectory"),
    "anchor_sd": Stored(("inner_anchor", "state"), "their standard deviations, but for the last"),
    "end_factor": Stored(("state", "end_normal"), "factor of the last one's covariance with the operators"),
    "residual_variance": Stored(("point",), "noise that the basis was fitted through"),
    "inside_variance": Stored(("point",), "signal outside the basis, within the data"),
    "ahead_variance": Stored(("point",), "signal outside the basis, past the data"),
}


@dataclass(frozen=True)
class Widening:
    """What a forecast adds to the draws, as the model's one backtest measured it. The fields are stored by name."""

    factor: float  # of the draws about their mean, at a lead of `ramp` or more
    ramp: float
    trust: float  # the model's lasting weight against the mean; 1 unless it lacks skill
    trust_time: float  # in which its weight falls from 1 to `trust`
    climate_sd: list[float]  # (r,), the marginal standard deviation of each state
    rough_sd: list[float]  # (r,), signal that the model takes for noise
    low: list[float]  # (r,), the range of the training states
    high: list[float]

    def weight(self, lead: Array) -> Array:
        """The model's weight against the mean at each lead."""
        return self.trust + (1 - self.trust) * np.exp(-lead / self.trust_time)

    def apply(self, paths: Array, lead: Array, start: Array, normal: Array) -> Array:
        """Widen (draws, times, r) paths. `normal`, (draws, 1 or times, r), is independent of them.

        Where a draw has left the bound, one from the states' marginal distribution takes its place, so that
        instability widens the band.
        """
        marginal_sd = np.array(self.climate_sd)
        paths = np.where(np.isnan(paths), marginal_sd * normal, paths)
        mean = paths.mean(axis=0)

        # The inflation sets in over the lead `ramp`, and stops where the spread is √2 times the data's.
        largest_inflation = np.maximum(
            1, np.sqrt(2) * np.linalg.norm(marginal_sd) / np.maximum(spread_of(paths), 1e-300)
        )
        inflation = np.minimum(1 + (self.factor - 1) * np.minimum(lead / self.ramp, 1), largest_inflation)

        # The data say nothing of the dynamics outside their range, so the band reaches back to its edge.
        distance_outside = overshoot(mean, np.minimum(self.low, start), np.maximum(self.high, start))
        extrapolation_sd = np.where(lead[:, None] > 0, distance_outside / 2, 0)

        weight = self.weight(lead)[:, None]
        added_sd = np.sqrt((1 - weight**2) * marginal_sd**2 + np.square(self.rough_sd) + extrapolation_sd**2)
        return weight * (mean + inflation[:, None] * (paths - mean)) + added_sd * normal


@dataclass(frozen=True)
class SingleRom:
    """Within its data a forecast follows the smoothed states, and past them it runs from the last."""

    basis: Basis
    series: Array  # (m, K), the training data's coordinates
    model: StateSpaceModel
    posterior: Posterior
    smoothed: SmoothedStates  # of the first trajectory
    step: float  # for which a draw's process noise is constant
    widening: Widening
    truncation: TruncationError
    margin: float  # a draw is unstable past this many times the largest training state

    @property
    def states(self) -> int:
        """r."""
        return self.model.dynamics.rank

    @property
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds at each point, (n,)."""
        return np.asarray(self.model.measurement_noise @ self.basis.modes**2 + self.truncation.residual)

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str, joint: bool = False) -> Draws:
        """The r coordinates, widened as the backtest asks. With `joint`, the added noise is correlated in time."""
        model = self.model
        series = self.series[:, : self.states]
        unknowns = self.posterior.mean.size

        # A new start, or new inputs, leave only the first state known.
        smoothed = self.smoothed
        start = series[0]
        outside_basis = np.zeros(1)
        findings = []
        if scenario.start is not None:
            start, outside_basis = self.basis.project(scenario.start.values[0])
            findings = unusual_start(self.basis, self.series, start, outside_basis)
            smoothed = SmoothedStates.start(scenario.start_time, start, np.sqrt(model.measurement_noise), unknowns)
        elif not scenario.continues:
            smoothed = SmoothedStates.start(scenario.start_time, smoothed.mean[0], smoothed.sd[0], unknowns)

        radius = np.full(self.states, self.margin * max(np.abs(series).max(), np.abs(start).max()))
        state_size = np.full(self.states, np.sqrt(np.mean(series**2)))
        control = make_control(state_size, rtol=FORECAST_RTOL, radius=radius, max_steps=20_000, method=integrator)
        field = model.dynamics.field(scenario.inputs)
        times = scenario.solved_times
        paths = draw_paths(
            field, control, self.posterior, smoothed, model.process_noise, self.step, times, draws, seed, joint
        )
        unstable = int(np.sum(~is_stable(paths)))
        if self.widening.trust > 0 and unstable > UNSTABLE_SHARE * draws:  # at no trust the draws have no weight
            findings.append(Finding("replaced", {"unstable": unstable, "draws": draws}))

        generator = Stream.MARGINAL.generator(seed)
        if joint:
            normal = fluctuations(self.widening.ramp, times, generator, draws, self.states)
        else:
            normal = paired_normal(generator, draws, self.states)[:, None]
        lead = np.maximum(times - smoothed.times[-1], 0)
        paths = self.widening.apply(paths, lead, smoothed.mean[-1], normal)
        unresolved = self.truncation.along(self.basis.modes, series, times, paths, lead, outside_basis)
        return Draws(paths, unstable, findings, unresolved)

    simulate = partialmethod(draw, joint=True)


class Format1Model(OperatorModel):
    """A stored model from the default `fit` of format 1."""

    messages = MESSAGES
    fitted: SingleRom

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__(dataset, _single_rom_of(dataset))

    def _updated(self, new: NewData) -> xr.Dataset:
        raise InputError("this model is of format 1, which cannot be updated. Fit it again, or use `predict --start`.")

    def summary(self) -> dict[str, Any]:
        """It has one member, and no skill by lead."""
        only_member = {"family": "polynomial", "size": self.fitted.states, "weight": 1.0, "found": ""}
        return super().summary() | {
            "verdict": get_json(self.dataset, "verdict"),
            "outliers": sum(get_json(self.dataset, "outliers", {}).values()),
            "members": [only_member],
        }


def _single_rom_of(dataset: xr.Dataset) -> SingleRom:
    def arrays(*names: str) -> list[Array]:
        return arrays_of(dataset, *names, table=FORMAT_1)

    require(dataset, ["verdict", "widening", "drift_step"])
    dynamics, posterior = operators_of(dataset)
    widening = get_json(dataset, "widening")
    growth = {name: widening.pop(name) for name in ("reference_lead", "growth", "ceiling", "reference_spread")}
    residual, inside, ahead = arrays("residual_variance", "inside_variance", "ahead_variance")
    operator_mean = posterior.mean.reshape(dynamics.rank, -1)
    return SingleRom(
        basis=basis_of(dataset),
        series=dataset["series"].values,
        model=StateSpaceModel(dynamics, operator_mean, *arrays("state_noise", "drift")),
        posterior=posterior,
        smoothed=SmoothedStates(*arrays("anchor_time", "anchor_mean", "anchor_sd", "end_factor")),
        step=dataset.attrs["drift_step"],
        widening=Widening(factor=widening.pop("inflation"), **widening),
        truncation=TruncationError(residual, inside, ahead, widening["ramp"], **growth),
        margin=dataset.attrs["stability_margin"],
    )
