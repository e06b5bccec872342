"""A polynomial state-space model as a member of a mixture, and its update by later measurements.

The model is dq/dt = O d(q, u) + w, with measurements y = q + v. `recipe.py` fits it, and `filtering.py` has the
filter that an update runs.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Posterior, Stream
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import make_control
from gpopinf.forecast.bands import is_stable
from gpopinf.numerics import symmetric_root
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.decoder import Decoder
from gpopinf.series.families.polynomial.filtering import (
    UNSURE_VARIANCE,
    FittedPolynomial,
    PolynomialSystem,
    filter_passes,
    smooth_passes,
)
from gpopinf.series.member import Assimilation, Member, Request, Updated
from gpopinf.statespace.extended import Nodes
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.paths import FORECAST_RTOL, draw_paths

_SIGNIFICANT_SDS = 2.0  # from zero, past which a coefficient counts as significant
_MOST_SUBSTEPS = 8  # into which a whole path divides the step of its process noise
_FEW_DRAWS = 100  # or fewer, as in a backtest, are integrated less accurately
_MOST_DECODED_VARIANCE = 0.1  # that one time's measurements may leave in decoded coordinates, relative to red noise


@dataclass(frozen=True)
class PolynomialMember(Member):
    """Its state q is the leading r coordinates @ `rotation`, and the decoder gives the other coordinates."""

    family: str
    model: StateSpaceModel
    factor: Array  # (r·d, r·d): the covariance of the operators is factor @ factor.T
    smoothed: tuple[SmoothedStates, ...]  # of each trajectory
    step: float  # the time for which a draw's process noise is constant
    rotation: Array  # (r, r), orthogonal
    decoder: Decoder
    rough: Array  # (r,), the variance of signal that the filter takes for measurement noise
    reach: float  # the largest magnitude of a training state
    margin: float  # a draw is unstable once it exceeds margin · reach
    converged: bool = True  # whether the fit converged within its limit of iterations

    takes_start = True
    locality = 0.3

    @property
    def rank(self) -> int:
        """The number of states, r."""
        return self.model.dynamics.rank

    @property
    def size(self) -> int:
        """The same as the rank, as no state is hidden."""
        return self.rank

    @property
    def noise(self) -> Array:
        """The measurement noise's variance in the leading coordinates, (r,)."""
        return self.rotation**2 @ self.model.measurement_noise

    @property
    def sensor_noise(self) -> Array:
        """The noise variance of all R coordinates, without the rough signal, which the draws include already."""
        leading = np.maximum(self.noise - self.rough, 0)
        decoded = [process.noise for process in self.decoder.processes]
        return np.append(leading, decoded)

    def describe(self) -> Phrase:
        """Its rank and operators, how many terms the data determine, and how many modes it decodes."""
        letters = self.model.dynamics.operators
        if "G" in letters:
            degree = "cubic"
        elif "H" in letters:
            degree = "quadratic"
        else:
            degree = "linear"

        decoded = int(self.decoder.weights.any(axis=1).sum())
        if self.family == "sparse" and not decoded:
            text = degree + " dynamics ({letters}) in the data's own variables, with {terms} of {of} terms significant"
        else:
            text = degree + " dynamics ({letters}) on {rank:#mode}"
        if decoded:
            text += ", which {decoded} more follow"

        significant = np.abs(self.model.operators.ravel()) > _SIGNIFICANT_SDS * np.linalg.norm(self.factor, axis=1)
        values = {
            "rank": self.rank,
            "letters": letters,
            "terms": int(significant.sum()),
            "of": significant.size,
            "decoded": decoded,
        }
        return Phrase(text, values)

    def step_variance(self, step: float) -> float:
        """The process noise's variance in one `step`. The draws keep it constant for longer than the filter did."""
        return float(self.model.process_noise.sum() * step)

    def start_sd(self, state: Array) -> Array:
        """The standard deviation of the noise in a measurement of this `state`, (r,)."""
        return np.sqrt(self.model.measurement_noise)

    def draw(self, request: Request) -> Draws:
        """Draw the leading coordinates from the dynamics, decode the others, and add the rough signal."""
        scenario = request.scenario
        leading = self._draw_states(request) @ self.rotation.T

        known = request.data
        if not scenario.continues:
            known = (scenario.start or request.data).rows(slice(1))
        higher = self.decoder.draw(leading, known, request, self.step)

        # The decoder has used the other columns of these normal numbers.
        normal = request.normal(Stream.DECODER, known.values.shape[1], min(request.data.step, self.step))
        paths = np.concatenate([leading + np.sqrt(self.rough) * normal[:, :, : self.rank], higher], axis=2)
        return Draws(paths, int(np.sum(~is_stable(leading))))

    def _draw_states(self, request: Request) -> Array:
        """Paths of q, (draws, T, r). They follow the smoothed states within the data, and run on from the last one."""
        scenario = request.scenario
        smoothed = self._known_states(scenario)

        if request.draws <= _FEW_DRAWS:
            rtol = 10 * FORECAST_RTOL
            max_steps = 2000
        else:
            rtol = FORECAST_RTOL
            max_steps = 20_000
        radius = np.full(self.rank, self.margin * max(self.reach, np.abs(smoothed.mean).max()))
        state_sizes = np.full(self.rank, self.decoder.size)
        control = make_control(state_sizes, rtol=rtol, radius=radius, max_steps=max_steps, method=request.integrator)

        # A whole path is as rough as the filter assumed, and the filter drew the noise anew at each snapshot.
        noise_step = self.step
        if request.joint:
            noise_step = float(np.clip(request.data.step, self.step / _MOST_SUBSTEPS, self.step))

        return draw_paths(
            self.model.dynamics.field(scenario.inputs),
            control,
            Posterior(self.model.operators.reshape(1, -1), self.factor[None]),
            smoothed,
            self.model.process_noise,
            noise_step,
            scenario.solved_times,
            request.draws,
            request.seed,
            request.joint,
        )

    def _known_states(self, scenario: Scenario) -> SmoothedStates:
        """The smoothed states of the training run if the scenario continues it, and otherwise only the start."""
        smoothed = self.smoothed[scenario.trajectory]
        unknowns = len(self.factor)
        if scenario.start is not None:
            state = scenario.start.values[0, : self.rank] @ self.rotation
            sd = self.start_sd(state) * scenario.start.noise_scale[0] ** 0.5
            return SmoothedStates.start(scenario.start_time, state, sd, unknowns)
        if not scenario.continues:
            return SmoothedStates.start(scenario.start_time, smoothed.mean[0], smoothed.sd[0], unknowns)
        return smoothed

    def update(self, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
        """Assimilate the measurements by an extended Kalman smoother over the state and the operators."""
        rank = self.rank
        fitted = FittedPolynomial(
            model=self.model,
            factor=self.factor,
            smoothed=self.smoothed[0],
            step=self.step,
            rotation=self.rotation,
            decoder=self.decoder,
            rough=self.rough,
        )
        nodes = Nodes.along(data.times[-1], later.times, self.step)
        tuning, passes = filter_passes(fitted, data, nodes, later, noise)
        mean, variance, disagreement = smooth_passes(passes, rank)

        # The operators' posterior is that of the first pass.
        filtered = passes[0]
        operator_root, end_factor = _joint_factors(filtered.covariance, rank, disagreement)
        operator_change = (self.factor @ filtered.mean[rank:]).reshape(rank, -1)

        # The smoothed states of training go on through the nodes.
        earlier = self.smoothed[0]
        smoothed = SmoothedStates(
            times=np.append(earlier.times, nodes.times[1:]),
            mean=np.vstack([earlier.mean, mean[:, :rank]]),
            sd=np.vstack([earlier.sd, np.linalg.norm(earlier.end_factor, axis=1), np.sqrt(variance[:-1])]),
            end_factor=end_factor,
        )

        system = PolynomialSystem(fitted, data, nodes, tuning.added_noise)
        times, values, seen = _whole_snapshots(self, later, tuning.noise)
        updated = UpdatedPolynomial(
            operators=self.model.operators + operator_change,
            factor=self.factor @ operator_root,
            process_noise=system.process_noise,
            smoothed=smoothed,
            times=times,
            values=values,
            seen=seen,
            fitted=self,
        )

        findings = []
        if variance[-1].sum() > UNSURE_VARIANCE * system.data_covariance.trace():
            findings.append(Finding("update_unsure"))
        is_measured = nodes.row[1:] >= 0
        return Assimilation(updated, mean[is_measured, rank:], tuning, findings)


@dataclass(frozen=True)
class UpdatedPolynomial(Updated):
    """The parts of a `PolynomialMember` that later measurements have changed."""

    operators: Array  # (r, d)
    factor: Array  # of the operators' covariance
    process_noise: Array  # (r,)
    smoothed: SmoothedStates  # along the training data and the measurements
    times: Array  # (w,), of the measurements that determine the decoded coordinates too
    values: Array  # (w, R), the coordinates at those times
    seen: Array  # (w, 1), as in a Trajectory

    def draw(self, request: Request) -> Draws:
        """Draw as the fitted member would, with these parts in place of its own."""
        member: PolynomialMember = self.fitted
        training_run = request.data.rows(request.data.times <= member.smoothed[0].times[-1])
        known = Trajectory(
            times=np.append(training_run.times, self.times),
            values=np.vstack([training_run.values, self.values]),
            inputs=training_run.inputs,
            seen=np.vstack([1 / training_run.noise_scale[:, None], self.seen]),
        )
        model = replace(member.model, operators=self.operators, process_noise=self.process_noise)
        updated = replace(member, model=model, factor=self.factor, smoothed=(self.smoothed,))
        return updated.draw(replace(request, data=known))


def _joint_factors(covariance: Array, rank: int, disagreement: Array) -> tuple[Array, Array]:
    """Factor the filter's last `covariance` of (q, ξ), where ξ are the P whitened operators.

    Returns L, (P, P), and [S | E], (r, P + r), such that ξ = L z and q = S z + E z′ about their means, for standard
    normal z and z′. E includes the covariance of `disagreement`, (passes, r), the passes' last states less their mean.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance[rank:, rank:])
    sd = np.sqrt(np.maximum(eigenvalues, 1e-12))
    shared = covariance[:rank, rank:] @ eigenvectors / sd

    conditional = covariance[:rank, :rank] - shared @ shared.T
    between_passes = disagreement.T @ disagreement / len(disagreement)
    independent = symmetric_root(conditional + between_passes)
    return eigenvectors * sd, np.hstack([shared, independent])


def _whole_snapshots(member: PolynomialMember, later: Measurements, noise: float) -> tuple[Array, Array, Array]:
    """The measurements that determine all R coordinates well, and so can inform the decoder's red noise.

    `noise` is the factor on the measurements' variance. Returns their times, (w,); the coordinates, (w, R); and their
    precision relative to a training snapshot's, (w, 1).
    """
    processes = member.decoder.processes
    _, row_count, coordinate_count = later.rows.shape
    complete = np.flatnonzero(later.counts == coordinate_count) if processes else np.zeros(0, dtype=int)
    inverses = np.linalg.inv(later.rows[complete]) if len(complete) else np.zeros((0, coordinate_count, row_count))
    values = np.einsum("mrk,mk->mr", inverses, later.targets[complete])

    # Each of these variances is summed over the decoded coordinates.
    variance = noise * np.sum(inverses[:, member.rank :] ** 2, axis=(1, 2))
    training_noise = sum(process.noise for process in processes)
    red_variance = sum(process.variance for process in processes)

    precise = variance <= max(10 * training_noise, _MOST_DECODED_VARIANCE * red_variance)
    relative_precision = np.minimum(training_noise / variance[precise], 1)
    return later.times[complete[precise]], values[precise], relative_precision[:, None]
