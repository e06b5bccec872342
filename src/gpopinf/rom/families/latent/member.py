"""A lag map, as a member of a mixture."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws
from gpopinf.core.trajectory import Trajectory
from gpopinf.forecast.bands import is_stable
from gpopinf.rom.families.latent.model import LagModel
from gpopinf.rom.families.latent.paths import Forecaster
from gpopinf.rom.families.latent.records import Scalars
from gpopinf.rom.families.polynomial.decoder import Decoder
from gpopinf.rom.member import Assimilation, Member, Request
from gpopinf.rom.start import rows_needed
from gpopinf.runtime.arrays import Array

if TYPE_CHECKING:
    from gpopinf.statespace.measurements import Measurements

_FLEETING = 0.5  # the share of itself that a mode must keep over a step, to be told of
_SHOWN = 2


@dataclass(frozen=True)
class Frame:
    """The map's series are z = (q @ rotation + shift) / scale, where q is the leading r coordinates."""

    rotation: Array  # (r, r), orthogonal
    shift: Array  # (r,)
    scale: Array  # (r,)
    own_columns: bool  # whether they are the user's own columns

    def series(self, run: Trajectory) -> Trajectory:
        """`run`, in z."""
        return replace(run, values=(run.values[:, : len(self.scale)] @ self.rotation + self.shift) / self.scale)

    def coordinates(self, z: Array) -> Array:
        """q, (..., r)."""
        return np.asarray((z * self.scale - self.shift) @ self.rotation.T)


@dataclass(frozen=True)
class LatentMember(Member):
    """It keeps no states: a forecast filters the data, or the start, again."""

    model: LagModel
    factor: Array  # (P, P), of the covariance of θ's free entries
    spread: Array  # the mean square of the lags in training
    frame: Frame
    decoder: Decoder
    bound: float  # on |z|, past which a draw is unstable
    usual: Array  # (r,), the variance of a one-step prediction in training

    family = "latent"
    needs_history = True

    @property
    def rank(self) -> int:
        """r."""
        return self.model.form.outputs

    @property
    def size(self) -> int:
        """The lags."""
        return self.model.form.lags

    @property
    def noise(self) -> Array:
        """(r,)."""
        return np.asarray(self.frame.rotation**2 @ (self.model.noise.white * self.frame.scale**2))

    @property
    def sensor_noise(self) -> Array:
        """(R,)."""
        return np.append(self.noise, [each.noise for each in self.decoder.processes])

    @property
    def extrapolates(self) -> bool:  # type: ignore[override]
        """Only a linear map does."""
        return self.model.form.is_linear

    def describe(self) -> Phrase:
        """Its order, its step, any dead time, and where it is nonlinear."""
        form = self.model.form
        parts = {
            "inputs": form.input_terms[:, 2].any(),
            "feedback": form.width > form.linear,
            "readings": form.knots.size,
        }
        places = " and ".join(name for name, present in parts.items() if present)
        text = "a map of the last {order:#step} of {step:duration}, " + (
            f"nonlinear in its {places}" if places else "linear"
        )
        delay = form.step * max(
            (form.input_terms[form.input_terms[:, 0] == k, 1].min() for k in range(len(form.input_sizes))), default=0
        )
        text += ", with a dead time of about {delay:duration}" * bool(delay)
        responses = self._responses() if form.is_linear else []
        text += ": {responses}" * bool(responses)
        return Phrase(text, {"order": form.order, "step": form.step, "delay": delay, "responses": responses})

    def _responses(self) -> list[Phrase]:
        """The periods and decay times of a linear map's slowest modes."""
        step, roots = self.model.form.step, np.linalg.eigvals(self.model.companion).astype(complex)
        roots = roots[(roots.imag >= 0) & (np.abs(roots) > _FLEETING)]
        phrases = []
        for rate in np.log(roots[np.argsort(-np.abs(roots))][:_SHOWN]) / step:
            change = "decay time {time:duration}" if rate.real < 0 else "growth time {time:duration}"
            values = {"time": 1 / (abs(rate.real) or 1e-300), "period": 2 * np.pi / (abs(rate.imag) or 1)}
            phrases.append(Phrase(f"period {{period:duration}} ({change})" if rate.imag else change, values))
        return phrases

    def forecaster(self, known: Trajectory, request: Request) -> Forecaster:
        """Given these snapshots, in the R coordinates."""
        series = self.frame.series(known)
        bound = self.bound * max(1, np.abs(series.values[0]).max() / 2)
        return Forecaster(
            self.model,
            self.factor,
            self.spread,
            bound,
            Scalars.of(series, self.frame.own_columns),
            request.scenario.inputs,
        )

    def draw(self, request: Request) -> Draws:
        """A start gives as few of its snapshots as fix the hidden states."""
        scenario, findings = request.scenario, list[Finding]()
        known = request.data if scenario.continues else scenario.start or request.data.rows(slice(1))
        if scenario.start is not None:
            whole = self.forecaster(known, request)
            precision = self.model.filter(whole.course(whole.known)).trace.precision
            excess = 1 / (precision * (whole.known.rows @ self.usual))
            count, findings = rows_needed(known.times, whole.known.times, excess, self.model.form.order)
            known = known.rows(slice(count))
        return replace(self.decoded(self.forecaster(known, request), known, request), findings=findings)

    def decoded(self, forecaster: Forecaster, known: Trajectory, request: Request) -> Draws:
        """The forecaster's paths, in all R coordinates."""
        leading = self.frame.coordinates(forecaster.paths(request.scenario.solved_times, request.draws, request.seed))
        paths = np.concatenate([leading, self.decoder.draw(leading, known, request)], axis=2)
        return Draws(paths, int(np.sum(~is_stable(leading))))

    def update(self, data: Trajectory, later: "Measurements", noise: float | None) -> Assimilation:
        """The filter goes on through them, and θ moves as far as its posterior allows."""
        from gpopinf.rom.families.latent.update import update_latent

        return update_latent(self, data, later, noise)
