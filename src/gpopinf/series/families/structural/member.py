"""A structural model of each coordinate, as a member of a mixture.

A structural model that has taken in later measurements.

Its series are filtered apart, while a sensor may see several at once. So each time's measurements update the series
together, and each series then keeps the one reading that has the same effect on it (assumed density filtering).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.components import MOVING
from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Stream
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.structural.components import Belief, Components, loadings_of
from gpopinf.series.member import Assimilation, Member, Request, Updated
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.tuning import Tuning

_TREND_ROWS = 3  # of a start without seasons: they show a level and a slope
_NOTABLE = 0.3  # of a series' sd: the change over the span from which a component is worth a mention
_LOOK_AHEAD = 2000  # snapshots past the last time asked for that still inform it


class Known(NamedTuple):
    """Measurements of the R series, in their own units."""

    times: Array  # (m,), in steps
    loadings: Array  # (m, n)
    values: Array  # (m, R)
    noise_scale: Array  # (m, R), times the white noise's variance
    noise: Array | float = 0.0  # (m, R), a further variance


@dataclass(frozen=True)
class StructuralMember(Member):
    """Its series are q @ rotation / scale, and they share only their frequencies. It keeps no states."""

    step: float
    span: float  # of the data, in steps
    periods: Array  # of the seasons, in steps
    frequencies: Array  # (H,), in turns per step
    power: Array  # (H, R)
    sizes: Array  # (R, samples, 8), as `Components.of` takes them
    rotation: Array  # (R, R), orthogonal
    scale: Array  # (R,)
    input_sizes: Array  # of the leading inputs; any others are the seasons of --period

    family = "structural"
    extrapolates = needs_history = True

    @property
    def rank(self) -> int:
        """R: every coordinate is modelled."""
        return len(self.scale)

    @property
    def size(self) -> int:
        """A level, a slope, red noise, and two states for each frequency."""
        return self.rank * (MOVING + 2 * len(self.frequencies))

    @property
    def noise(self) -> Array:
        """(R,)."""
        return np.asarray(self.rotation**2 @ (self.sizes[:, :, 0].mean(axis=1) * self.scale**2))

    def changes(self, series: int) -> tuple[bool, bool]:
        """Whether its slope may move it notably over the span of the data, and whether its level's own noise may."""
        _, level, slope, slope_time, *_ = np.quantile(self.sizes[series], 0.7, axis=0)
        return slope * self.span * min(slope_time, self.span) > _NOTABLE**2, level * self.span > _NOTABLE**2

    def describe(self) -> Phrase:
        """The seasons' periods, and how the leading series' level moves."""
        sloping, wandering = self.changes(0)
        text = "a trend whose slope wanders" if sloping else "a level that wanders" if wandering else "a steady level"
        text += ", with seasons of period {periods:duration}" * bool(len(self.periods))
        return Phrase(text, {"periods": (self.step * self.periods).tolist()})

    def components(self, series: int, sample: int) -> Components:
        """Of one series, at one sample of the sizes."""
        return Components.of(self.sizes[series, sample], self.power[:, series], len(self.input_sizes))

    def loadings(self, times: Array, origin: float, inputs: Signal) -> tuple[Array, Array]:
        """`times` in steps from `origin`, and the loadings there."""
        steps, driving = (times - origin) / self.step, inputs(times)[:, : len(self.input_sizes)] / self.input_sizes
        return steps, loadings_of(steps, self.frequencies, driving)

    def known(self, run: Trajectory, inputs: Signal) -> Known:
        """In the user's own columns, a gap that was filled is left out again."""
        scale = np.tile(run.noise_scale[:, None], self.rank)
        if run.seen is not None and run.seen.shape[1] == self.rank > 0:
            scale = np.where(run.seen > 0, 1.0, np.inf)
        return Known(*self.loadings(run.times, run.times[0], inputs), run.values @ self.rotation / self.scale, scale)

    def draw(self, request: Request) -> Draws:
        """A start gives one turn of the longest season. Only the inputs' effect carries over to it from the data."""
        scenario, data = request.scenario, request.data
        if scenario.continues:
            return Draws(self.paths(self.known(data, scenario.inputs), data.times[0], request), 0)
        start, longest = scenario.start or data.rows(slice(1)), self.step * (self.periods.max(initial=0) - 0.5)
        count = max(int(np.searchsorted(start.times, start.times[0] + longest, "right")) + 1, _TREND_ROWS)
        findings = [Finding("hidden_start", {"count": len(start.times)})] * (count > len(start.times))
        start = start.rows(slice(count))
        findings += [Finding("start_rows", {"count": len(start.times)})] * (len(start.times) > 1)
        paths = self.paths(self.known(start, scenario.inputs), start.times[0], request, self.known(data, data.inputs))
        return Draws(paths, 0, findings if scenario.start else [])

    def belief(self, components: Components, prior: Belief, known: Known, series: int, rows: slice) -> Belief:
        """After these rows."""
        noise = (components.white * known.noise_scale + known.noise)[rows, series]
        values = np.ascontiguousarray(known.values[rows, series : series + 1])
        return components.filter(prior, known.times[rows], known.loadings[rows], values, np.ascontiguousarray(noise))[0]

    def paths(self, known: Known, origin: float, request: Request, earlier: Known | None = None) -> Array:
        """(draws, T, R). The draws are shared out among the samples of the sizes, in opposite pairs."""
        wanted, loadings = self.loadings(request.scenario.solved_times, origin, request.scenario.inputs)
        first, last = np.searchsorted(known.times, wanted[[0, -1]], "right")
        among = slice(first, last + _LOOK_AHEAD)
        order = np.argsort(times := np.append(known.times[among], wanted), kind="stable")
        times, loadings, places = (
            times[order],
            np.vstack([known.loadings[among], loadings])[order],
            np.argsort(order)[-len(wanted) :],
        )
        paths, owner = (
            np.empty((request.draws, len(wanted), self.rank)),
            np.arange(request.draws) // 2 % self.sizes.shape[1],
        )
        for series, sample in np.ndindex(self.rank, owner.max() + 1):
            components, own = self.components(series, sample), owner == sample
            belief = self.belief(components, self._prior(components, series, earlier), known, series, slice(first))
            values = np.append(known.values[among, series], 0 * wanted)[order]
            noise = np.append((components.white * known.noise_scale + known.noise)[among, series], np.inf + wanted)[
                order
            ]
            random = Stream.COMPONENTS.generator(request.seed, series, sample)
            paths[own, :, series] = components.paths(belief, times, loadings, values, noise, own.sum(), random)[
                places
            ].T
        return np.asarray(paths * self.scale @ self.rotation.T)

    def _prior(self, components: Components, series: int, earlier: Known | None) -> Belief:
        prior, effects = components.prior(0.0), slice(len(components.drift) - len(self.input_sizes), None)
        if earlier is not None and len(self.input_sizes):
            learned = self.belief(components, prior, earlier, series, slice(None))
            prior.mean[effects], prior.covariance[effects, effects] = (
                learned.mean[effects],
                learned.covariance[effects, effects],
            )
        return prior

    def update(self, data: Trajectory, later: "Measurements", noise: float | None) -> Assimilation:
        """The filter goes on through them, with the sizes as they were."""
        return update_structural(self, data, later, noise)


_UNSEEN = 1e-12  # the least precision of a reading, beside that of its prediction


@dataclass(frozen=True)
class UpdatedStructural(Updated):
    """Readings of each series, (m, R), and their variances."""

    times: Array
    values: Array
    variances: Array

    def draw(self, request: Request) -> Draws:
        """Of the run that the measurements continue."""
        member: StructuralMember = self.fitted
        data, inputs = request.data.rows(request.data.times < self.times[0]), request.scenario.inputs
        earlier = member.known(data, inputs)._replace(noise=np.zeros(data.values.shape))
        later = Known(*member.loadings(self.times, data.times[0], inputs), self.values, 0 * self.values, self.variances)
        known = Known(*(np.concatenate(pair) for pair in zip(earlier, later, strict=True)))
        return Draws(member.paths(known, data.times[0], request), 0)


def update_structural(
    member: StructuralMember, data: Trajectory, later: Measurements, noise: float | None
) -> Assimilation:
    """The readings are found at the likeliest sample of the sizes."""
    known, models = member.known(data, data.inputs), [member.components(j, 0) for j in range(member.rank)]
    beliefs = [member.belief(each, each.prior(0.0), known, j, slice(None)) for j, each in enumerate(models)]
    steps, loadings = member.loadings(later.times, data.times[0], data.inputs)
    values, variances = np.zeros((2, len(steps), member.rank))
    tuning, nothing, unseen = Tuning(noise or 1.0), np.zeros((1, 1)), np.full(1, np.inf)
    for k in range(len(steps)):
        now, (rows, targets) = (steps[k : k + 1], loadings[k : k + 1]), later.at(k)
        beliefs = [model.filter(each, *now, nothing, unseen)[0] for model, each in zip(models, beliefs, strict=True)]
        mean = np.array([loadings[k] @ each.mean[:, 0] for each in beliefs])
        spread = np.array([max(loadings[k] @ each.covariance @ loadings[k], 1e-30) for each in beliefs])
        rows = rows @ member.rotation * member.scale
        pulled = np.linalg.solve((rows * spread) @ rows.T + tuning.noise * np.eye(len(rows)), rows)
        share = np.clip(spread * np.sum(rows * pulled, axis=0), _UNSEEN, 1 - _UNSEEN)  # of each variance, now explained
        values[k], variances[k] = (
            mean + spread * ((targets - rows @ mean) @ pulled) / share,
            spread * (1 - share) / share,
        )
        beliefs = [
            model.filter(each, *now, values[k, j].reshape(1, 1), variances[k, j].reshape(1))[0]
            for j, (model, each) in enumerate(zip(models, beliefs, strict=True))
        ]
    updated = UpdatedStructural(later.times, values, variances, fitted=member)
    request = Request(Scenario(later.times, data.times[0], data.inputs), data, 2, 0, "auto")
    return Assimilation(updated, updated.draw(request).paths.mean(axis=0), tuning, [])
