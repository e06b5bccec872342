"""A lag map, as a member of a mixture.

`LatentMember` is the fitted member, and `UpdatedLatent` is what later measurements make of it. Neither stores a
state: each forecast filters the measurements again, through a `Forecaster`. The likelihood by which an update is
tuned is in `filtering`.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws
from gpopinf.core.trajectory import Trajectory
from gpopinf.forecast.bands import is_stable
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.filtering import Innovations, later_innovations, marginalised, noise_gain
from gpopinf.series.families.latent.model import LagModel
from gpopinf.series.families.latent.paths import AddedNoise, Forecaster
from gpopinf.series.families.latent.records import Scalars
from gpopinf.series.families.polynomial.decoder import Decoder
from gpopinf.series.member import Assimilation, Member, Request, Updated
from gpopinf.statespace.extended import Filtered
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.tuning import Tuning, tune

# The description.
_LEAST_DESCRIBED_MODULUS = 0.5  # of an eigenvalue: a mode that decays faster is not mentioned
_MOST_DESCRIBED_MODES = 2

# A new start.
_CONVERGED_VARIANCE = 1.15  # of a prediction once the hidden states are fixed, relative to that in training
_CONVERGED_READINGS = 8  # times the order: so many such predictions in a row show that the filter has converged
_MOST_START_ROWS = 100

# An update.
_MOST_TRAINING_ROWS = 2000  # the latest snapshots, which bring the filter to the end of the training data
_RECOVERY_STEPS = 3  # times the order: the steps in which the filter finds the state again after a jump
_END_OF_TIME = 1e300
_UPDATE_ITERATIONS = 4


@dataclass(frozen=True)
class Transform:
    """The map's series are z = (q @ rotation + shift) / scale, where q is the leading r coordinates."""

    rotation: Array  # (r, r), orthogonal
    shift: Array  # (r,)
    scale: Array  # (r,)
    own_columns: bool  # whether the series are the user's own columns

    def series(self, run: Trajectory) -> Trajectory:
        """`run`, with z as its values."""
        leading = run.values[:, : len(self.scale)]
        return replace(run, values=(leading @ self.rotation + self.shift) / self.scale)

    def coordinates(self, z: Array) -> Array:
        """The coordinates q, (..., r), of the series `z`."""
        return np.asarray((z * self.scale - self.shift) @ self.rotation.T)


@dataclass(frozen=True)
class LatentMember(Member):
    """A lag map of the leading r coordinates, and a decoder that gives the others from them."""

    model: LagModel
    factor: Array  # (P, P), of the covariance of θ's free entries
    spread: Array  # the second moments of the lags in training
    transform: Transform  # from the coordinates to the map's series
    decoder: Decoder
    bound: float  # on |z|, past which a draw is unstable
    usual: Array  # (r,), the variance of a one-step prediction in training

    family = "latent"
    needs_history = True

    @property
    def rank(self) -> int:
        """The number of the map's series, r."""
        return self.model.form.outputs

    @property
    def size(self) -> int:
        """The number of states, which are the lags."""
        return self.model.form.lags

    @property
    def noise(self) -> Array:
        """The variance of the measurement noise in the leading coordinates, (r,)."""
        return np.asarray(self.transform.rotation**2 @ (self.model.noise.white * self.transform.scale**2))

    @property
    def sensor_noise(self) -> Array:
        """The variance of the measurement noise in all the coordinates, (R,)."""
        return np.append(self.noise, [process.noise for process in self.decoder.processes])

    @property
    def extrapolates(self) -> bool:  # type: ignore[override]
        """Whether the map holds outside the range of the data, as only a linear one does."""
        return self.model.form.is_linear

    def describe(self) -> Phrase:
        """Describe the map's order and step, where it is nonlinear, any dead time, and a linear map's modes."""
        form = self.model.form
        nonlinear_parts = []
        if form.input_terms[:, 2].any():
            nonlinear_parts.append("inputs")
        if form.width > form.linear:
            nonlinear_parts.append("feedback")
        if form.knots.size:
            nonlinear_parts.append("readings")

        text = "a map of the last {order:#step} of {step:duration}, "
        text += f"nonlinear in its {' and '.join(nonlinear_parts)}" if nonlinear_parts else "linear"

        delay = form.step * max((form.delay(index) for index in range(len(form.input_sizes))), default=0)
        if delay:
            text += ", with a dead time of about {delay:duration}"

        responses = self._describe_modes() if form.is_linear else []
        if responses:
            text += ": {responses}"
        return Phrase(text, {"order": form.order, "step": form.step, "delay": delay, "responses": responses})

    def draw(self, request: Request) -> Draws:
        """Draw paths. Of a new start, as few snapshots are used as fix the hidden states."""
        scenario = request.scenario
        if scenario.continues:
            known = request.data
        elif scenario.start is not None:
            known = scenario.start
        else:
            known = request.data.rows(slice(1))

        findings = []
        if scenario.start is not None:
            count = self._start_rows_needed(known, request)
            known = known.rows(slice(count))
            if count > 1:
                findings.append(Finding("start_rows", {"count": count}))
            if count < self.model.form.order:
                findings.append(Finding("hidden_start", {"count": count}))

        draws = self.decoded(self._forecaster(known, request), known, request)
        return replace(draws, findings=findings)

    def decoded(self, forecaster: Forecaster, known: Trajectory, request: Request) -> Draws:
        """Draw the forecaster's paths, and decode them to all R coordinates."""
        leading = self.transform.coordinates(
            forecaster.paths(request.scenario.solved_times, request.draws, request.seed)
        )
        paths = np.concatenate([leading, self.decoder.draw(leading, known, request)], axis=2)
        return Draws(paths, int(np.sum(~is_stable(leading))))

    def update(self, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
        """Take in later measurements. The filter goes on through them, and θ moves as far as its posterior allows."""
        return _Updater(self, data, later).assimilate(noise)

    def _describe_modes(self) -> list[Phrase]:
        """The periods and decay times of a linear map's slowest modes."""
        eigenvalues = np.linalg.eigvals(self.model.companion).astype(complex)
        eigenvalues = eigenvalues[(eigenvalues.imag >= 0) & (np.abs(eigenvalues) > _LEAST_DESCRIBED_MODULUS)]
        slowest = eigenvalues[np.argsort(-np.abs(eigenvalues))][:_MOST_DESCRIBED_MODES]

        phrases = []
        for rate in np.log(slowest) / self.model.form.step:
            text = "decay time {time:duration}" if rate.real < 0 else "growth time {time:duration}"
            if rate.imag:
                text = f"period {{period:duration}} ({text})"
            values = {"time": 1 / (abs(rate.real) or 1e-300), "period": 2 * np.pi / (abs(rate.imag) or 1)}
            phrases.append(Phrase(text, values))
        return phrases

    def _forecaster(self, known: Trajectory, request: Request) -> Forecaster:
        """The map, conditioned on the `known` snapshots of the R coordinates. A distant start widens its bound."""
        series = self.transform.series(known)
        return Forecaster(
            model=self.model,
            factor=self.factor,
            lag_covariance=self.spread,
            bound=self.bound * max(1, np.abs(series.values[0]).max() / 2),
            known=Scalars.of(series, self.transform.own_columns),
            inputs=request.scenario.inputs,
        )

    def _start_rows_needed(self, start: Trajectory, request: Request) -> int:
        """How many snapshots of `start` fix the hidden states: at least the map's order, if it has so many.

        The states are fixed once the filter predicts about as precisely as it did in training.
        """
        order = self.model.form.order
        forecaster = self._forecaster(start, request)
        readings = forecaster.known
        precision = self.model.filter(forecaster.record(readings)).trace.precision
        relative_variance = 1 / (precision * (readings.rows @ self.usual))
        uncertain = np.flatnonzero(~(relative_variance < _CONVERGED_VARIANCE))

        last_time = start.times[0]
        if len(uncertain):
            # An uncertain prediction after many good ones is due to a gap or a sudden change, and not to the start.
            precedes_convergence = np.diff(uncertain, append=np.inf) > _CONVERGED_READINGS * order
            last_time = readings.times[uncertain[np.argmax(precedes_convergence)]]
        count = max(int(np.searchsorted(start.times, last_time, "right")), order)
        return min(count, len(start.times), _MOST_START_ROWS)


@dataclass(frozen=True)
class UpdatedLatent(Updated):
    """The new posterior of θ, any added process noise, and the later measurements of the map's series."""

    theta: Array
    factor: Array  # (P, P), of the covariance of θ's free entries
    added: Array  # (r,), to the variance of w, from the end of the training data on
    until: float  # the time at which that addition ends
    # The fields of `Scalars`.
    times: Array
    rows: Array
    targets: Array
    noise_scale: Array

    def draw(self, request: Request) -> Draws:
        """Draw paths of the run that the measurements continue."""
        member: LatentMember = self.fitted
        forecaster = self.forecaster(replace(request.data, inputs=request.scenario.inputs))
        return member.decoded(forecaster, request.data, request)

    def forecaster(self, data: Trajectory) -> Forecaster:
        """The map, conditioned on the run `data` and the later measurements. Later rows of `data` are ignored."""
        member: LatentMember = self.fitted
        earlier = member.transform.series(data.rows(data.times < self.times[0]))
        later = Scalars(self.times, self.rows, self.targets, self.noise_scale)
        known, _ = Scalars.of(earlier, member.transform.own_columns).joined(later)
        return Forecaster(
            model=replace(member.model, theta=self.theta),
            factor=self.factor,
            lag_covariance=member.spread,
            bound=member.bound,
            known=known,
            inputs=data.inputs,
            added=AddedNoise(start=earlier.times[-1], end=self.until, variance=self.added),
        )


class _Updater:
    """The steps of one update. What the measurements see of the decoded coordinates counts as further noise."""

    def __init__(self, member: LatentMember, data: Trajectory, later: Measurements) -> None:
        self._member = member
        self._later = later
        self._recent_data = data.rows(slice(-_MOST_TRAINING_ROWS, None))

        # The measurements of the coordinates, as scalar readings of the map's series.
        transform = member.transform
        is_used = np.arange(later.rows.shape[1]) < later.counts[:, None]
        leading_rows = later.rows[is_used][:, : member.rank] @ transform.rotation
        decoded_rows = later.rows[is_used][:, member.rank :]
        self._time_index = np.nonzero(is_used)[0]
        self._rows = leading_rows * transform.scale
        self._targets = later.targets[is_used] + leading_rows @ transform.shift

        self._decoded_variance = decoded_rows**2 @ data.values[:, member.rank :].var(axis=0)
        self._fitted_noise = self._rows**2 @ member.model.noise.white + 1e-100

    def assimilate(self, noise: float | None) -> Assimilation:
        """Tune the noise levels, fit θ again, and smooth the coordinates at the measurements' times."""
        tuning, until = self._tune(noise)
        updated = self._refit(self._candidate(tuning, until))

        # The mean of one antithetic pair of draws is the smoother's mean.
        pair = updated.forecaster(self._recent_data).paths(self._later.times, draws=2, seed=0)
        leading = self._member.transform.coordinates(pair.mean(axis=0))
        if not np.isfinite(leading).all():
            raise np.linalg.LinAlgError
        values = np.hstack([leading, self._decoded_coordinates(leading, tuning.noise)])
        return Assimilation(updated, values, tuning, [])

    def _tune(self, noise: float | None) -> tuple[Tuning, float]:
        """The likeliest noise levels, and the time until which the added process noise lasts."""
        tuning, filtered = tune(self._filter, self._later, noise)

        # The state may instead have jumped once, while the dynamics stayed as they were.
        form = self._member.model.form
        recovery_time = float(self._later.times[0] + _RECOVERY_STEPS * form.order * form.step)
        if tuning.added_noise and recovery_time < self._later.times[-1]:
            jump = replace(tuning, added_noise=1.0)
            if self._filter(jump, recovery_time).likelihood > filtered.likelihood:
                return jump, recovery_time
        return tuning, _END_OF_TIME

    def _candidate(self, tuning: Tuning, until: float) -> UpdatedLatent:
        """The member with the later measurements at these noise levels, and with θ as it was fitted."""
        member = self._member
        return UpdatedLatent(
            theta=member.model.theta,
            factor=member.factor,
            added=tuning.added_noise / noise_gain(member.model),
            until=until,
            times=self._later.times[self._time_index],
            rows=self._rows,
            targets=self._targets,
            noise_scale=(tuning.noise + self._decoded_variance) / self._fitted_noise,
            fitted=member,
        )

    def _innovations(self, candidate: UpdatedLatent) -> Innovations:
        return later_innovations(candidate.forecaster(self._recent_data), len(self._targets), self._member.factor)

    def _filter(self, tuning: Tuning, until: float = _END_OF_TIME) -> Filtered:
        innovations = self._innovations(self._candidate(tuning, until))
        return marginalised(innovations, self._time_index, len(self._later.times))

    def _refit(self, start: UpdatedLatent) -> UpdatedLatent:
        """`start` with the new posterior of θ, by Gauss–Newton steps in ξ with the fit's posterior as the prior."""
        member = self._member
        best = start
        trial = start
        unknowns = np.zeros(len(member.factor))  # ξ, as in `filtering`
        least_cost = np.inf
        for _ in range(_UPDATE_ITERATIONS):
            innovations, precision, jacobian, _ = self._innovations(trial)
            cost = innovations @ innovations - np.log(precision).sum() + unknowns @ unknowns
            if not cost < least_cost:
                break
            root = np.linalg.inv(np.linalg.cholesky(jacobian.T @ jacobian + np.eye(len(unknowns)))).T
            best = replace(trial, factor=member.factor @ root)
            least_cost = cost

            unknowns = unknowns + root @ (root.T @ (innovations @ jacobian - unknowns))
            theta = member.model.theta.copy()
            theta[member.model.free.astype(int)] += member.factor @ unknowns
            trial = replace(trial, theta=theta)
        return best

    def _decoded_coordinates(self, leading: Array, noise: float) -> Array:
        """The decoded coordinates, (m, R − r), each corrected by a Kalman update from its own time's measurements."""
        member = self._member
        later = self._later
        decoded = member.decoder(leading[None])[0]
        residuals = later.targets - np.einsum("mkr,mr->mk", later.rows, np.hstack([leading, decoded]))

        rows = later.rows[:, :, member.rank :]
        cross_covariance = rows * [process.variance for process in member.decoder.processes]
        residual_covariance = cross_covariance @ rows.transpose(0, 2, 1) + noise * np.eye(rows.shape[1])
        weighted_residuals = np.linalg.solve(residual_covariance, residuals[:, :, None])[:, :, 0]
        return np.asarray(decoded + np.einsum("mkr,mk->mr", cross_covariance, weighted_residuals))
