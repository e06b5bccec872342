"""A lag map that has taken in later measurements."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.model import Draws
from gpopinf.core.trajectory import Trajectory
from gpopinf.rom.families.latent.member import LatentMember
from gpopinf.rom.families.latent.model import Filtered, LagModel
from gpopinf.rom.families.latent.paths import Forecaster
from gpopinf.rom.families.latent.records import Scalars
from gpopinf.rom.member import Assimilation, Request, Updated
from gpopinf.runtime.arrays import Array
from gpopinf.statespace import extended
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.tuning import Tuning, tune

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
