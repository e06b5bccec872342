"""A polynomial state-space model, as a member of a mixture."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.findings import Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Posterior, Stream
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import make_control
from gpopinf.forecast.bands import is_stable
from gpopinf.rom.families.polynomial.decoder import Decoder
from gpopinf.rom.member import Assimilation, Member, Request
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.paths import FORECAST_RTOL, draw_paths

_KEPT = 2.0  # standard deviations from zero, past which a term counts as found
_FINER = 8
_FEW_DRAWS = 100  # as a backtest takes; they may be integrated less finely


@dataclass(frozen=True)
class PolynomialMember(Member):
    """Its state q is the leading r coordinates times `rotation`, and the decoder gives the other coordinates."""

    family: str
    model: StateSpaceModel
    factor: Array  # (r·d, r·d): the covariance of the operators is factor @ factor.T
    smoothed: tuple[SmoothedStates, ...]  # of each trajectory
    step: float  # for which a draw's process noise is constant
    rotation: Array  # (r, r), orthogonal
    decoder: Decoder
    rough: Array  # (r,), the variance of signal that the filter takes for noise
    reach: float  # the largest training state
    margin: float  # a draw is unstable past this many times that
    converged: bool = True  # whether the fit ended by itself, within its iterations

    takes_start = True
    locality = 0.3

    @property
    def rank(self) -> int:
        """r."""
        return self.model.dynamics.rank

    @property
    def size(self) -> int:
        """r: no state is hidden."""
        return self.rank

    @property
    def noise(self) -> Array:
        """(r,)."""
        return self.rotation**2 @ self.model.measurement_noise

    @property
    def sensor_noise(self) -> Array:
        """Its draws hold the rough signal already."""
        return np.append(np.maximum(self.noise - self.rough, 0), [each.noise for each in self.decoder.processes])

    def describe(self) -> Phrase:
        """Its rank and operators, how many terms the data determine, and how many modes it decodes."""
        found = np.abs(self.model.operators.ravel()) > _KEPT * np.linalg.norm(self.factor, axis=1)
        values = {
            "rank": self.rank,
            "letters": self.model.dynamics.operators,
            "terms": int(found.sum()),
            "of": found.size,
        }
        decoded = int(self.decoder.weights.any(axis=1).sum())
        degree = "cubic" if "G" in values["letters"] else "quadratic" if "H" in values["letters"] else "linear"
        text = degree + " dynamics ({letters}) on {rank:#mode}" + ", which {decoded} more follow" * bool(decoded)
        if self.family == "sparse" and not decoded:
            text = degree + " dynamics ({letters}) in the data's own variables, with {terms} of {of} terms significant"
        return Phrase(text, values | {"decoded": decoded})

    def update(self, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
        """By an extended Kalman smoother over the state and the operators."""
        from gpopinf.rom.families.polynomial.update import update_polynomial

        return update_polynomial(self, data, later, noise)

    def shock(self, step: float) -> float:
        """Its draws hold the process noise for longer than its filter did."""
        return float(self.model.process_noise.sum() * step)

    def start_sd(self, state: Array) -> Array:
        """Of the noise in a measurement of this state, (r,)."""
        return np.sqrt(self.model.measurement_noise)

    def draw(self, request: Request) -> Draws:
        """Within its data a path follows the smoothed states, and past them it runs from the last."""
        scenario, model, smoothed = request.scenario, self.model, self.smoothed[request.scenario.trajectory]
        if scenario.start is not None:
            start = scenario.start.values[0, : self.rank] @ self.rotation
            sd = self.start_sd(start)
            smoothed = SmoothedStates.start(
                scenario.start_time, start, sd * scenario.start.noise_scale[0] ** 0.5, len(self.factor)
            )
        elif not scenario.continues:
            smoothed = SmoothedStates.start(scenario.start_time, smoothed.mean[0], smoothed.sd[0], len(self.factor))
        radius = np.full(self.rank, self.margin * max(self.reach, np.abs(smoothed.mean).max()))
        rtol, steps = (10 * FORECAST_RTOL, 2000) if request.draws <= _FEW_DRAWS else (FORECAST_RTOL, 20_000)
        size = np.full(self.rank, self.decoder.size)
        control = make_control(size, rtol=rtol, radius=radius, max_steps=steps, method=request.integrator)
        field, posterior = (
            model.dynamics.field(scenario.inputs),
            Posterior(model.operators.reshape(1, -1), self.factor[None]),
        )
        times, draws, seed = scenario.solved_times, request.draws, request.seed
        # A whole path is as rough as the filter took it to be, which drew the noise anew at each snapshot.
        step = float(np.clip(request.data.step, self.step / _FINER, self.step)) if request.joint else self.step
        leading = draw_paths(
            field, control, posterior, smoothed, model.process_noise, step, times, draws, seed, request.joint
        )
        leading = leading @ self.rotation.T
        known = request.data if scenario.continues else (scenario.start or request.data).rows(slice(1))
        higher = self.decoder.draw(leading, known, request, self.step)
        normal = request.normal(Stream.DECODER, known.values.shape[1], min(request.data.step, self.step))
        paths = np.concatenate([leading + np.sqrt(self.rough) * normal[:, :, : self.rank], higher], axis=2)
        return Draws(paths, int(np.sum(~is_stable(leading))))
