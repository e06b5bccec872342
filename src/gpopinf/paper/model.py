"""The paper's reduced model and its forecasts (Section 3.2). Only its operators are uncertain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import basis_of
from gpopinf.basis.start import unusual_start
from gpopinf.core.basis import Basis
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.forecast.bands import is_stable
from gpopinf.models.fields import FieldModel
from gpopinf.paper.messages import MESSAGES
from gpopinf.paper.stability import CLEARANCE, dropped_draws, stability_bound
from gpopinf.paper.stored import operators_of, polynomial_of
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.paths import FORECAST_RTOL
from gpopinf.storage.variables import arrays_of, posterior_of, require


@dataclass(frozen=True)
class PaperRom:
    """dq̂/dt = Ô d(q̂, u), with the rows of Ô independent and Gaussian."""

    basis: Basis
    series: Array  # (m, K), the training data's coordinates
    dynamics: Polynomial
    posterior: Posterior
    initial_state: Array  # (r,)
    gp_states: Array  # (m', r), whose range sets the stability bound
    margin: float  # φ
    until: float  # t_f
    noise: Array  # χ, (r,), as the GPs found it

    @property
    def states(self) -> int:
        """r."""
        return self.dynamics.rank

    @property
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds at each point, (n,).

        It is the GPs' noise on the modes, and an equal share of the variance that the basis leaves out.
        """
        is_varying = self.basis.modes.any(axis=0)
        truncated_variance = np.sum(self.basis.singular_values[self.states :] ** 2) / len(self.series)
        return np.asarray(self.noise @ self.basis.modes**2 + is_varying * truncated_variance / is_varying.sum())

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """Solve the model for `draws` samples of Ô. A path is NaN from where it leaves the stability bound."""
        initial_state = self.initial_state
        findings = []
        if scenario.start is not None:
            initial_state, outside_basis = self.basis.project(scenario.start.values[0])
            findings = unusual_start(self.basis, self.series, initial_state, outside_basis)

        known_states = np.vstack([self.gp_states, initial_state])
        centre, radius = stability_bound(known_states, CLEARANCE * self.margin)
        state_size = radius / self.margin
        control = make_control(state_size, rtol=FORECAST_RTOL, centre=centre, radius=radius, method=integrator)

        field = self.dynamics.field(scenario.inputs)
        operators = self.posterior.sample(draws, seed)
        paths = solve_ensemble(field, control, operators, initial_state, scenario.start_time, scenario.solved_times)
        findings += dropped_draws(paths, scenario.times[-1], self.until)
        return Draws(paths, int(np.sum(~is_stable(paths))), findings)

    simulate = draw  # each draw is a whole path already


class OperatorModel(FieldModel):
    """A stored reduced model that has the operators of a polynomial."""

    diagnostics = "modes"

    def operators(self) -> tuple[Polynomial, Posterior, float]:
        """The polynomial's structure, the posterior of its operators, and its weight in the forecast."""
        weight = float(self.dataset.attrs.get("polynomial_weight", 1))
        return polynomial_of(self.dataset), posterior_of(self.dataset), weight

    def summary(self) -> dict[str, Any]:
        """The summary of any reduced model, with the operators' letters and their posterior mean."""
        model = self.dataset
        return super().summary() | {
            "operators": model.attrs["operators"],
            "operator_mean": model["posterior_mean"].values.reshape(model.attrs["rank"], -1),
        }


class PaperModel(OperatorModel):
    """A stored model from `fit --method paper`."""

    messages = MESSAGES
    fitted: PaperRom

    def __init__(self, dataset: xr.Dataset) -> None:
        require(dataset, ["gamma", "training_error"])
        series, initial_state, gp_states = arrays_of(dataset, "series", "initial_state", "state_estimate")
        dynamics, posterior = operators_of(dataset)
        fitted = PaperRom(
            basis=basis_of(dataset),
            series=series,
            dynamics=dynamics,
            posterior=posterior,
            initial_state=initial_state,
            gp_states=gp_states,
            margin=dataset.attrs["stability_margin"],
            until=dataset.attrs["until"],
            noise=dataset["gp_noise"].values[:, : dynamics.rank].mean(axis=0),
        )
        super().__init__(dataset, fitted)
