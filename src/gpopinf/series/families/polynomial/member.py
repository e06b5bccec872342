"""A polynomial state-space model, as a member of a mixture.

A polynomial member, updated. The filter's state is q, and then ξ ~ N(0, I), where O = its mean + factor @ ξ.

Where a nonlinear model has lost its state, as chaos does in a long gap, the filter begins again from several training
snapshots. Those that explain the measurements alike but disagree widen the result.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Posterior, Stream
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import make_control, solve_sensitivities
from gpopinf.forecast.bands import is_stable
from gpopinf.numerics import symmetric_root
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.polynomial.decoder import Decoder
from gpopinf.series.member import Assimilation, Member, Request, Updated
from gpopinf.statespace.extended import Filtered, Nodes, run_filter, smooth
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.paths import FORECAST_RTOL, draw_paths
from gpopinf.statespace.tuning import Tuning, tune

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


_LOST = (0.3, 3.0)  # the state's variance beside the data's: in a gap in which it has quadrupled, and anywhere
_SHAKY = 0.01  # the same, at which it may have taken the wrong side of a saddle
_RESTARTS = 4
_AS_GOOD = 5.0, 0.5  # in log likelihood, in all and for each time: a learned symmetry is not exact
_PERSISTENT = 3.0  # on the variance of what the decoder misses, which the filter takes for white although it is not
_DETERMINED = 0.1  # the variance that one time's measurements may leave in a decoded coordinate, beside its red noise


class _System:
    def __init__(
        self,
        member: PolynomialMember,
        data: Trajectory,
        nodes: Nodes,
        added_noise: float,
        seed: Array | None,
        forget: bool = False,
    ) -> None:
        self.member, self.nodes, self.times, self.seed, self.lost = member, nodes, nodes.times, seed, False
        leading, model, decoder = data.values[:, : member.rank] @ member.rotation, member.model, member.decoder
        self.marginal_sd, self.centre = np.atleast_2d(np.cov(leading.T)), leading.mean(axis=0)
        self.process_noise = model.process_noise + added_noise * self.marginal_sd.diagonal() / member.step
        self.rough = np.append(member.rough, [_PERSISTENT * each.variance for each in decoder.processes])
        self._field, self.nonlinear = (
            model.dynamics.field(data.inputs),
            bool(set(model.dynamics.operators) & set("HG")),
        )
        size = np.full(member.rank, decoder.size)
        self.forget, self.peak, self._identity = forget, 0.0, np.eye(member.rank)
        self._control, self._bound = make_control(size, radius=1e6 * size, max_steps=5000), 0.0
        self._slope = np.zeros((len(self.rough), member.rank + len(member.factor)))
        self._slope[: member.rank, : member.rank] = member.rotation

    def prior(self) -> tuple[Array, Array]:
        end, rank, unknowns = self.member.smoothed[0], self.member.rank, len(self.member.factor)
        factor = np.vstack([end.end_factor, np.eye(unknowns, unknowns + rank)])
        return np.append(end.mean[-1], np.zeros(unknowns)), factor @ factor.T

    def advance(self, node: int, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        member, rank, (first, last) = self.member, self.member.rank, self.times[node - 1 : node + 1]
        offset = mean[:rank] - self.centre
        spread = covariance[:rank, :rank].trace() / max(self.marginal_sd.trace(), offset @ offset / 4)
        self.peak = max(self.peak, spread)
        if node == 1 or self.nodes.row[node - 1] >= 0:
            self._bound = min(max(4 * spread, _LOST[0]), _LOST[1]) if self.nonlinear else np.inf
        if spread < self._bound and not (node == 1 and self.forget):
            operators = member.model.operators.ravel() + member.factor @ mean[rank:]
            moved, by_state, by_operators = solve_sensitivities(
                self._field, self._control, operators, mean[:rank], first, self.times[node : node + 1]
            )
            if np.isfinite(by_operators.sum()):
                middle = (by_state[0] + self._identity) / 2
                added = (middle * self.process_noise * (last - first)) @ middle.T
                if self.nonlinear:  # for the second order, which the linearisation leaves out
                    added += min(spread, _LOST[0]) ** 2 * (last - first) / member.step * self.marginal_sd
                return moved[0], np.concatenate([by_state[0], by_operators[0] @ member.factor], 1), added
        self.lost, self._bound = True, -np.inf  # until the next measurement
        start = self.centre if self.seed is None or self.nodes.row[node] < 0 else self.seed
        return start, np.zeros((rank, len(mean))), self.marginal_sd

    def observe(self, node: int, mean: Array) -> tuple[Array, Array]:
        member, rank = self.member, self.member.rank
        leading = member.rotation @ mean[:rank]
        if not member.decoder.weights.any():
            return self._slope[:, :rank] @ mean[:rank], self._slope
        nudge = 1e-6 * member.decoder.size
        decoded = member.decoder(np.vstack([leading, leading + nudge * member.rotation.T])[None])[0]
        self._slope[rank:, :rank] = (decoded[1:] - decoded[0]).T / nudge
        return np.append(leading, decoded[0]), self._slope


@dataclass(frozen=True)
class UpdatedPolynomial(Updated):
    """What replaces the parts of a member that the measurements change."""

    operators: Array  # (r, d)
    factor: Array
    process_noise: Array  # (r,)
    smoothed: SmoothedStates  # along the training data and the measurements
    times: Array  # (w,), of the measurements that fix the decoded coordinates too
    values: Array  # (w, R)
    seen: Array  # (w, 1), as in a Trajectory

    def draw(self, request: Request) -> Draws:
        """As the fitted member would, with these parts in place of its own."""
        member: PolynomialMember = self.fitted
        data = request.data.rows(request.data.times <= member.smoothed[0].times[-1])
        model = replace(member.model, operators=self.operators, process_noise=self.process_noise)
        seen = np.vstack([1 / data.noise_scale[:, None], self.seen])
        known = Trajectory(np.append(data.times, self.times), np.vstack([data.values, self.values]), data.inputs, seen)
        updated = replace(member, model=model, factor=self.factor, smoothed=(self.smoothed,))
        return updated.draw(replace(request, data=known))


def update_polynomial(
    member: PolynomialMember, data: Trajectory, later: Measurements, noise: float | None
) -> Assimilation:
    """As `Member.update`."""
    rank, nodes = member.rank, Nodes.along(data.times[-1], later.times, member.step)
    tuning, passes = _passes(member, data, nodes, later, noise)
    filtered, rivals = passes[0], map(smooth, passes)
    means, covariances = (np.array(each) for each in zip(*rivals, strict=True))
    distinct = _distinct(means[:, :, :rank], np.einsum("hnii->hn", covariances[:, :, :rank, :rank]))
    means, covariances = means[distinct], covariances[distinct]
    mean, apart = means.mean(axis=0), (means - means.mean(axis=0))[:, :, :rank]
    variance = np.mean(np.maximum(np.einsum("hnii->hni", covariances)[:, :, :rank], 0) + apart**2, axis=0)

    spectrum, vectors = np.linalg.eigh(filtered.covariance[rank:, rank:])
    sd = np.sqrt(np.maximum(spectrum, 1e-12))
    shared = filtered.covariance[:rank, rank:] @ vectors / sd
    own = symmetric_root(
        filtered.covariance[:rank, :rank] - shared @ shared.T + apart[:, -1].T @ apart[:, -1] / len(apart)
    )
    before = member.smoothed[0]
    smoothed = SmoothedStates(
        np.append(before.times, nodes.times[1:]),
        np.vstack([before.mean, mean[:, :rank]]),
        np.vstack([before.sd, np.linalg.norm(before.end_factor, axis=1), np.sqrt(variance[:-1])]),
        np.hstack([shared, own]),
    )
    system = _System(member, data, nodes, tuning.added_noise, None)
    updated = UpdatedPolynomial(
        member.model.operators + (member.factor @ filtered.mean[rank:]).reshape(rank, -1),
        member.factor @ (vectors * sd),
        system.process_noise,
        smoothed,
        *_whole_snapshots(member, later, tuning.noise),
        fitted=member,
    )
    unsure = variance[-1].sum() > _LOST[0] * system.marginal_sd.trace()
    return Assimilation(updated, mean[nodes.row[1:] >= 0, rank:], tuning, [Finding("update_unsure")] * bool(unsure))


def _passes(
    member: PolynomialMember, data: Trajectory, nodes: Nodes, later: Measurements, noise: float | None
) -> tuple[Tuning, list[Filtered]]:
    """The best pass of the filter, and then any from other starts that explain the measurements as well."""
    systems: list[_System] = []

    def run(tuning: Tuning, seed: Array | None = None, forget: bool = False) -> Filtered:
        systems.append(_System(member, data, nodes, tuning.added_noise, seed, forget))
        return run_filter(systems[-1], nodes, later, tuning.noise, True)

    tuning, filtered = tune(run, later, noise)
    lost, partial = systems[0].lost, np.median(later.counts) < member.rank
    if not (systems[0].nonlinear and partial and (lost or tuning.added_noise or systems[0].peak > _SHAKY)):
        return tuning, [filtered]
    rows, targets = later.at(0)
    likely = np.argsort(np.sum((data.values @ rows.T - targets) ** 2, axis=1))[: len(data.times) // 5 + 2]
    seeds = _far_apart(data.values[likely, : member.rank] @ member.rotation)
    passes = [filtered, *(run(tuning, seed, not lost) for seed in seeds)]
    late = slice(len(later.times) // 3, None)  # the first measurements only show where a pass began
    scores = np.array([each.likelihoods[late].sum() for each in passes])
    least = scores.max() - _AS_GOOD[0] - _AS_GOOD[1] * len(later.times[late])
    order = sorted(range(len(passes)), key=lambda k: (k > 0 or lost, -scores[k]))
    return tuning, [passes[k] for k in order if scores[k] > least]


def _far_apart(states: Array) -> list[Array]:
    """Some of `states`, (m, r), each as far as may be from their mean and from those before it."""
    chosen = [states.mean(axis=0)]
    for _ in range(_RESTARTS):
        distance = np.sum((states[:, None] - np.array(chosen)) ** 2, axis=2).min(axis=1)
        chosen.append(states[np.argsort(distance)[int(0.9 * len(states))]])
    return chosen[1:]


def _distinct(means: Array, variances: Array) -> list[int]:
    """The passes, of `means`, (H, N, r), that do not mostly repeat an earlier one."""
    kept: list[int] = []
    for k in range(len(means)):
        if all(np.mean(np.sum((means[k] - means[j]) ** 2, axis=1) > 4 * variances[j]) > 0.25 for j in kept):
            kept.append(k)
    return kept


def _whole_snapshots(member: PolynomialMember, later: Measurements, noise: float) -> tuple[Array, Array, Array]:
    """The times at which least squares gives every coordinate, those, and how well beside a training snapshot."""
    processes, width = member.decoder.processes, later.rows.shape[2]
    whole = np.flatnonzero(later.counts == width) if processes else np.zeros(0, dtype=int)
    inverses = np.linalg.inv(later.rows[whole]) if len(whole) else np.zeros((0, width, later.rows.shape[1]))
    variance = noise * np.sum(inverses[:, member.rank :] ** 2, axis=(1, 2))
    usual, signal = (sum(getattr(each, name) for each in processes) for name in ("noise", "variance"))
    good = variance <= max(10 * usual, _DETERMINED * signal)
    values = np.einsum("mrk,mk->mr", inverses, later.targets[whole])
    return later.times[whole[good]], values[good], np.minimum(usual / variance[good], 1)[:, None]
