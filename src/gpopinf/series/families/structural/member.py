"""A structural time series model of each coordinate as a member of a mixture, and its update by later measurements.

The member stores samples of the hyperparameters and no states, so each forecast filters the data again.

Its series are filtered separately, while one sensor may measure several of them at once. So in an update, each time's
measurements inform all the series together. Each series then keeps the single pseudo-observation that has the same
effect on it. This is assumed density filtering.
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

_FEWEST_START_ROWS = 3  # which show a level and a slope
_NOTABLE_CHANGE = 0.3  # over the span, relative to a series' standard deviation. A smaller trend is not mentioned.
_MOST_LOOK_AHEAD = 2000  # snapshots after the last time of a forecast that still inform it
_LEAST_PRECISION = 1e-12  # of a pseudo-observation, relative to that of its prediction


class Observations(NamedTuple):
    """Measurements of the R series, in the model's units."""

    times: Array  # (m,), in steps
    loadings: Array  # (m, n)
    values: Array  # (m, R)
    noise_scale: Array  # (m, R), factors on the white noise's variance
    added_noise: Array | float = 0.0  # (m, R), a further variance

    def variances(self, white: float) -> Array:
        """The variance of each value, (m, R), if that of the white noise is `white`."""
        return white * self.noise_scale + self.added_noise


@dataclass(frozen=True)
class StructuralMember(Member):
    """Its R series are q @ rotation / scale. They are independent, and share only their frequencies."""

    step: float  # the data's usual time step
    span: float  # of the data, in steps
    periods: Array  # of the seasons, in steps
    frequencies: Array  # (H,), in cycles per step
    power: Array  # (H, R), the variance of each frequency's amplitudes
    sizes: Array  # (R, samples, 8), posterior samples of the hyperparameters of `Components.of`, the likeliest first
    rotation: Array  # (R, R), orthogonal
    scale: Array  # (R,)
    input_sizes: Array  # of the leading inputs. Any others are the seasons of --period, and are ignored.

    family = "structural"
    extrapolates = True
    needs_history = True

    @property
    def rank(self) -> int:
        """R, as every coordinate is modelled."""
        return len(self.scale)

    @property
    def size(self) -> int:
        """The number of states. Each series has two for its trend, two for red noise, and two for each frequency."""
        return self.rank * (MOVING + 2 * len(self.frequencies))

    @property
    def noise(self) -> Array:
        """The white noise's variance in the coordinates, (R,)."""
        series_noise = self.sizes[:, :, 0].mean(axis=1) * self.scale**2
        return np.asarray(self.rotation**2 @ series_noise)

    def changes(self, series: int) -> tuple[bool, bool]:
        """Whether the slope may move a series notably over the span of the data, and whether its level's noise may."""
        _, level_intensity, slope_variance, slope_time, *_ = np.quantile(self.sizes[series], 0.7, axis=0)
        variance_from_slope = slope_variance * self.span * min(slope_time, self.span)
        variance_from_level = level_intensity * self.span
        return variance_from_slope > _NOTABLE_CHANGE**2, variance_from_level > _NOTABLE_CHANGE**2

    def describe(self) -> Phrase:
        """How the leading series' level moves, and the seasons' periods."""
        has_slope, level_wanders = self.changes(0)
        if has_slope:
            text = "a trend whose slope wanders"
        elif level_wanders:
            text = "a level that wanders"
        else:
            text = "a steady level"
        if len(self.periods):
            text += ", with seasons of period {periods:duration}"
        return Phrase(text, {"periods": (self.step * self.periods).tolist()})

    def components(self, series: int, sample: int) -> Components:
        """The model of one series, at one sample of the hyperparameters."""
        return Components.of(self.sizes[series, sample], self.power[:, series], len(self.input_sizes))

    def loadings(self, times: Array, origin: float, inputs: Signal) -> tuple[Array, Array]:
        """`times` in steps from `origin`, (m,), and the loadings at those times, (m, n)."""
        steps = (times - origin) / self.step
        scaled_inputs = inputs(times)[:, : len(self.input_sizes)] / self.input_sizes
        return steps, loadings_of(steps, self.frequencies, scaled_inputs)

    def observations(self, run: Trajectory, inputs: Signal) -> Observations:
        """`run` as measurements of the series. In the user's own columns, a gap that was filled is left out again."""
        if run.seen is not None and run.seen.shape[1] == self.rank > 0:
            noise_scale = np.where(run.seen > 0, 1.0, np.inf)
        else:
            noise_scale = np.tile(run.noise_scale[:, None], self.rank)
        steps, loadings = self.loadings(run.times, run.times[0], inputs)
        return Observations(steps, loadings, run.values @ self.rotation / self.scale, noise_scale)

    def draw(self, request: Request) -> Draws:
        """Draw paths that continue the training run, or that follow a new start.

        A start supplies one cycle of the longest season. Only the inputs' effect carries over to it from the data.
        """
        scenario = request.scenario
        data = request.data
        if scenario.continues:
            paths = self.paths(self.observations(data, scenario.inputs), data.times[0], request)
            return Draws(paths, 0)

        start = scenario.start or data.rows(slice(1))
        cycle_end = start.times[0] + self.step * (self.periods.max(initial=0) - 0.5)
        needed_rows = max(int(np.searchsorted(start.times, cycle_end, "right")) + 1, _FEWEST_START_ROWS)
        start = start.rows(slice(needed_rows))

        findings = []
        if scenario.start is not None:
            used_rows = len(start.times)
            if used_rows < needed_rows:
                findings.append(Finding("hidden_start", {"count": used_rows}))
            if used_rows > 1:
                findings.append(Finding("start_rows", {"count": used_rows}))

        observed = self.observations(start, scenario.inputs)
        paths = self.paths(observed, start.times[0], request, other_run=self.observations(data, data.inputs))
        return Draws(paths, 0, findings)

    def paths(
        self, observed: Observations, origin: float, request: Request, other_run: Observations | None = None
    ) -> Array:
        """Draw the coordinates, (draws, T, R), given the `observed` series, whose times count from `origin`.

        The inputs' effect is first learned from any `other_run`. The draws are shared out among the samples of the
        hyperparameters, in antithetic pairs.
        """
        scenario = request.scenario
        forecast_times, forecast_loadings = self.loadings(scenario.solved_times, origin, scenario.inputs)
        forecast_count = len(forecast_times)

        # Observations up to the first time of the forecast are only filtered. Later ones must be smoothed.
        first, last = np.searchsorted(observed.times, forecast_times[[0, -1]], "right")
        filtered_rows = slice(first)
        smoothed_rows = slice(first, last + _MOST_LOOK_AHEAD)

        # The forecast's times are merged with those, as observations with infinite noise.
        times = np.append(observed.times[smoothed_rows], forecast_times)
        order = np.argsort(times, kind="stable")
        times = times[order]
        loadings = np.vstack([observed.loadings[smoothed_rows], forecast_loadings])[order]
        forecast_rows = np.argsort(order)[-forecast_count:]
        forecast_values = np.zeros(forecast_count)
        forecast_noise = np.full(forecast_count, np.inf)

        paths = np.empty((request.draws, forecast_count, self.rank))
        sample_of_draw = np.arange(request.draws) // 2 % self.sizes.shape[1]
        for series, sample in np.ndindex(self.rank, sample_of_draw.max() + 1):
            components = self.components(series, sample)
            prior = self._prior(components, series, other_run)
            belief = _filtered(components, prior, observed, series, filtered_rows)

            values = np.append(observed.values[smoothed_rows, series], forecast_values)[order]
            noise = np.append(observed.variances(components.white)[smoothed_rows, series], forecast_noise)[order]
            random = Stream.COMPONENTS.generator(request.seed, series, sample)
            uses_sample = sample_of_draw == sample
            drawn = components.paths(belief, times, loadings, values, noise, uses_sample.sum(), random)
            paths[uses_sample, :, series] = drawn[forecast_rows].T
        return np.asarray(paths * self.scale @ self.rotation.T)

    def _prior(self, components: Components, series: int, other_run: Observations | None) -> Belief:
        """The prior of one series' states, with the inputs' coefficients β as any `other_run` has shown them."""
        prior = components.prior(0.0)
        if other_run is not None and len(self.input_sizes):
            learned = _filtered(components, prior, other_run, series, slice(None))
            beta = slice(len(components.drift) - len(self.input_sizes), None)
            prior.mean[beta] = learned.mean[beta]
            prior.covariance[beta, beta] = learned.covariance[beta, beta]
        return prior

    def update(self, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
        """Continue the filter through the measurements. The hyperparameters stay as they were."""
        tuning = Tuning(noise or 1.0)
        values, variances = self._pseudo_observations(data, later, tuning.noise)
        updated = UpdatedStructural(later.times, values, variances, fitted=self)

        # The mean of an antithetic pair of draws is the smoothed mean.
        scenario = Scenario(later.times, data.times[0], data.inputs)
        request = Request(scenario, data, draws=2, seed=0, integrator="auto")
        smoothed = updated.draw(request).paths.mean(axis=0)
        return Assimilation(updated, smoothed, tuning, [])

    def _pseudo_observations(self, data: Trajectory, later: Measurements, noise: float) -> tuple[Array, Array]:
        """The values and the variances, each (m, R), that stand for the `later` measurements in each series.

        They are found at the likeliest sample of the hyperparameters. `noise` is the measurements' variance.
        """
        observed = self.observations(data, data.inputs)
        models = [self.components(j, 0) for j in range(self.rank)]
        beliefs = [_filtered(model, model.prior(0.0), observed, j, slice(None)) for j, model in enumerate(models)]

        steps, loadings = self.loadings(later.times, data.times[0], data.inputs)
        values, variances = np.zeros((2, len(steps), self.rank))
        no_value = np.zeros((1, 1))
        infinite_noise = np.full(1, np.inf)
        for k in range(len(steps)):
            now = slice(k, k + 1)

            # Predict each series at this time.
            for j, model in enumerate(models):
                beliefs[j] = model.filter(beliefs[j], steps[now], loadings[now], no_value, infinite_noise)[0]
            mean = np.array([loadings[k] @ belief.mean[:, 0] for belief in beliefs])
            variance = np.array([max(loadings[k] @ belief.covariance @ loadings[k], 1e-30) for belief in beliefs])

            rows, targets = later.at(k)
            series_rows = rows @ self.rotation * self.scale
            values[k], variances[k] = _equivalent_observations(mean, variance, series_rows, targets, noise)

            # Each series takes in its own pseudo-observation.
            for j, model in enumerate(models):
                value = values[k, j].reshape(1, 1)
                value_variance = variances[k, j].reshape(1)
                beliefs[j] = model.filter(beliefs[j], steps[now], loadings[now], value, value_variance)[0]
        return values, variances


@dataclass(frozen=True)
class UpdatedStructural(Updated):
    """The pseudo-observations of each series that stand for the later measurements."""

    times: Array  # (m,)
    values: Array  # (m, R)
    variances: Array  # (m, R)

    def draw(self, request: Request) -> Draws:
        """Draw the run that the measurements continue."""
        member: StructuralMember = self.fitted
        inputs = request.scenario.inputs
        training_run = request.data.rows(request.data.times < self.times[0])
        origin = training_run.times[0]

        # The training data have the white noise alone, and the pseudo-observations have their own variances alone.
        earlier = member.observations(training_run, inputs)
        steps, loadings = member.loadings(self.times, origin, inputs)
        observed = Observations(
            times=np.concatenate([earlier.times, steps]),
            loadings=np.concatenate([earlier.loadings, loadings]),
            values=np.concatenate([earlier.values, self.values]),
            noise_scale=np.concatenate([earlier.noise_scale, np.zeros(self.values.shape)]),
            added_noise=np.concatenate([np.zeros(earlier.values.shape), self.variances]),
        )
        return Draws(member.paths(observed, origin, request), 0)


def _filtered(components: Components, prior: Belief, observed: Observations, series: int, rows: slice) -> Belief:
    """The belief about one series' states after these `rows` of its observations."""
    noise = np.ascontiguousarray(observed.variances(components.white)[rows, series])
    values = np.ascontiguousarray(observed.values[rows, series : series + 1])
    return components.filter(prior, observed.times[rows], observed.loadings[rows], values, noise)[0]


def _equivalent_observations(
    mean: Array, variance: Array, rows: Array, targets: Array, noise: float
) -> tuple[Array, Array]:
    """One direct observation of each series, which gives it the same marginal posterior as joint measurements do.

    The series are y ~ N(mean, P), (R,), with P = diag(variance). The measurements are targets = H y + N(0, noise I),
    with H = `rows`, (k, R). With S = H P Hᵀ + noise I, they explain the share s = diag(P HᵀS⁻¹H) of each variance.
    Returns the values, mean + P HᵀS⁻¹(targets − H mean) / s, and their variances, variance · (1 − s) / s.
    """
    innovation_covariance = (rows * variance) @ rows.T + noise * np.eye(len(rows))
    weighted_rows = np.linalg.solve(innovation_covariance, rows)
    share = variance * np.sum(rows * weighted_rows, axis=0)
    share = np.clip(share, _LEAST_PRECISION, 1 - _LEAST_PRECISION)
    mean_change = variance * ((targets - rows @ mean) @ weighted_rows)
    return mean + mean_change / share, variance * (1 - share) / share
