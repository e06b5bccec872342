"""A lag map, as a member of a mixture.

A lag map that has taken in later measurements.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws
from gpopinf.core.trajectory import Trajectory
from gpopinf.forecast.bands import is_stable
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.model import Filtered, LagModel
from gpopinf.series.families.latent.paths import Forecaster
from gpopinf.series.families.latent.records import Scalars
from gpopinf.series.families.polynomial.decoder import Decoder
from gpopinf.series.member import Assimilation, Member, Request, Updated
from gpopinf.statespace import extended
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.tuning import Tuning, tune

_FLEETING = 0.5  # the share of itself that a mode must keep over a step, to be told of
_SHOWN = 2
_SETTLED = 1.15  # the variance of a prediction, beside the usual, once hidden states are fixed
_QUIET = 8  # readings for each that is needed anyway
_MOST_ROWS = 100


@dataclass(frozen=True)
class Transform:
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
    frame: Transform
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
            count, findings = _start_rows_needed(known.times, whole.known.times, excess, self.model.form.order)
            known = known.rows(slice(count))
        return replace(self.decoded(self.forecaster(known, request), known, request), findings=findings)

    def decoded(self, forecaster: Forecaster, known: Trajectory, request: Request) -> Draws:
        """The forecaster's paths, in all R coordinates."""
        leading = self.frame.coordinates(forecaster.paths(request.scenario.solved_times, request.draws, request.seed))
        paths = np.concatenate([leading, self.decoder.draw(leading, known, request)], axis=2)
        return Draws(paths, int(np.sum(~is_stable(leading))))

    def update(self, data: Trajectory, later: "Measurements", noise: float | None) -> Assimilation:
        """The filter goes on through them, and θ moves as far as its posterior allows."""
        return update_latent(self, data, later, noise)


_RECALLED = 2000  # snapshots of training, from which the filter comes to their end
_NATURAL_STEPS = 10  # in which added process noise makes up its share of the variance
_JUMP = 3  # times the order: the steps in which the filter finds a state again
_FOR_EVER = 1e300
_ITERATIONS = 4


@dataclass(frozen=True)
class UpdatedLatent(Updated):
    """The new θ, and the measurements as `Scalars` of the map's series."""

    theta: Array
    factor: Array
    added: Array  # (r,), to the variance of w from the end of the training data on
    until: float  # that ends
    times: Array
    rows: Array
    targets: Array
    noise_scale: Array

    def forecaster(self, data: Trajectory) -> Forecaster:
        """`data` is the run, with or without the later times."""
        member: LatentMember = self.fitted
        earlier = member.frame.series(data.rows(data.times < self.times[0]))
        later = Scalars(self.times, self.rows, self.targets, self.noise_scale)
        known = Scalars.of(earlier, member.frame.own_columns).joined(later)[0]
        model = replace(member.model, theta=self.theta)
        return Forecaster(
            model,
            self.factor,
            member.spread,
            member.bound,
            known,
            data.inputs,
            (earlier.times[-1], self.until, self.added),
        )

    def draw(self, request: Request) -> Draws:
        """Of the run that the measurements continue."""
        forecaster = self.forecaster(replace(request.data, inputs=request.scenario.inputs))
        drawn: Draws = self.fitted.decoded(forecaster, request.data, request)
        return drawn


def _gain(model: LagModel) -> Array:
    """The variance, (r,), that the linear part builds up from unit shocks in `_NATURAL_STEPS`."""
    form, companion = model.form, model.companion
    responses = [np.linalg.matrix_power(companion, k)[: form.outputs, : form.outputs] for k in range(_NATURAL_STEPS)]
    return np.asarray(np.sum(np.square(responses), axis=(0, 1)))


def update_latent(member: LatentMember, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
    """What the measurements see of the decoded coordinates counts as further noise."""
    frame, rank, recalled = member.frame, member.rank, data.rows(slice(-_RECALLED, None))
    used = np.arange(later.rows.shape[1]) < later.counts[:, None]
    owner, leading, higher = (
        np.nonzero(used)[0],
        later.rows[used][:, :rank] @ frame.rotation,
        later.rows[used][:, rank:],
    )
    rows, targets = leading * frame.scale, later.targets[used] + leading @ frame.shift
    unseen, white = higher**2 @ data.values[:, rank:].var(axis=0), rows**2 @ member.model.noise.white + 1e-100

    def updated(tuning: Tuning, until: float) -> UpdatedLatent:
        added, scale = tuning.added_noise / _gain(member.model), (tuning.noise + unseen) / white
        return UpdatedLatent(
            member.model.theta, member.factor, added, until, later.times[owner], rows, targets, scale, fitted=member
        )

    def filtered(candidate: UpdatedLatent) -> tuple[Array, Array, Array, Filtered]:
        """The new innovations, their precisions, and their derivatives in the normal numbers of θ; then the pass."""
        forecaster, new = candidate.forecaster(recalled), slice(-len(targets), None)
        way = forecaster.model.filter(forecaster.course(forecaster.known), derivatives=True)
        slopes = way.jacobian[new] @ member.factor * np.sqrt(way.trace.precision[new])[:, None]
        return way.innovations[new], way.trace.precision[new], slopes, way

    def run(tuning: Tuning, until: float = _FOR_EVER) -> extended.Filtered:
        errors, precision, slopes, way = filtered(updated(tuning, until))
        if not np.isfinite(slopes).all() or not np.isfinite(errors).all():
            errors, precision, slopes = np.full(len(errors), 1e6), np.ones(len(errors)), np.zeros(slopes.shape)
        curvature = slopes.T @ slopes + np.eye(len(member.factor))
        normal = np.linalg.solve(curvature, errors @ slopes)  # θ's own error is not held against the noise
        errors = errors - slopes @ normal
        squares = np.bincount(owner, errors**2, len(later.times)) + normal @ normal / len(later.times)
        volume = np.linalg.slogdet(curvature)[1] / len(later.times) - np.bincount(
            owner, np.log(precision), len(later.times)
        )
        pulls = np.bincount(owner, errors, len(later.times))
        persistence = float(pulls[1:] @ pulls[:-1] / (pulls @ pulls + 1e-300))
        return extended.Filtered(way.state, way.covariance, squares, -(squares + volume) / 2, persistence, [])

    (tuning, found), until = tune(run, later, noise), _FOR_EVER
    soon = float(later.times[0] + _JUMP * member.model.form.order * member.model.form.step)
    if (
        tuning.added_noise and soon < later.times[-1]
    ):  # the state may have jumped once, and the dynamics be as they were
        jump = replace(tuning, added_noise=1.0)
        tuning, until = (jump, soon) if run(jump, soon).likelihood > found.likelihood else (tuning, until)
    best = trial = updated(tuning, until)
    normal, least = np.zeros(len(member.factor)), np.inf
    for _ in range(_ITERATIONS):  # Gauss–Newton, with the fit's posterior as the prior
        errors, precision, slopes, _ = filtered(trial)
        if not (cost := errors @ errors - np.log(precision).sum() + normal @ normal) < least:
            break
        root = np.linalg.inv(np.linalg.cholesky(slopes.T @ slopes + np.eye(len(normal)))).T
        best, least, theta = replace(trial, factor=member.factor @ root), cost, member.model.theta.copy()
        normal = normal + root @ (root.T @ (errors @ slopes - normal))
        theta[member.model.free.astype(int)] += member.factor @ normal
        trial = replace(trial, theta=theta)
    smoothed = frame.coordinates(best.forecaster(recalled).paths(later.times, 2, 0).mean(axis=0))
    if not np.isfinite(smoothed).all():
        raise np.linalg.LinAlgError
    return Assimilation(best, np.hstack([smoothed, _higher(member, later, smoothed, tuning)]), tuning, [])


def _higher(member: LatentMember, later: Measurements, leading: Array, tuning: Tuning) -> Array:
    """The decoded coordinates, (m, R − r), each moved towards what its own time's measurements say."""
    decoded, rows = member.decoder(leading[None])[0], later.rows[:, :, member.rank :]
    misses = later.targets - np.einsum("mkr,mr->mk", later.rows, np.hstack([leading, decoded]))
    cross = rows * [each.variance for each in member.decoder.processes]
    foreseen = cross @ rows.transpose(0, 2, 1) + tuning.noise * np.eye(rows.shape[1])
    return np.asarray(decoded + np.einsum("mkr,mk->mr", cross, np.linalg.solve(foreseen, misses[:, :, None])[:, :, 0]))


def _start_rows_needed(times: Array, reading_times: Array, excess: Array, least: int) -> tuple[int, list[Finding]]:
    """How many snapshots of a start, at `times`, fix a member's hidden states, and what to say of that.

    `excess` is the variance with which it foresees each reading, beside that in training. It needs `least` anyway.
    """
    unsure = np.flatnonzero(~(excess < _SETTLED))
    quiet = np.diff(unsure, append=np.inf) > _QUIET * least  # a later surprise is a gap's, or a sudden change's
    last = reading_times[unsure[np.argmax(quiet)]] if len(unsure) else times[0]
    count = min(max(int(np.searchsorted(times, last, "right")), least), len(times), _MOST_ROWS)
    return count, [Finding("start_rows", {"count": count})] * (count > 1) + [
        Finding("hidden_start", {"count": count})
    ] * (count < least)
