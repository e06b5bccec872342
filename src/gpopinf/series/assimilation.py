"""The update of a mixture with later measurements of its first run.

It estimates the measurements' noise, updates each member, revises the calibration from the errors of the earlier
forecast, and warns if the measurements contradict the model.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.basis.outliers import lone_spikes
from gpopinf.core.findings import Finding
from gpopinf.core.model import Scenario
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError, InputError
from gpopinf.series.calibration.assessment import inflation_of, lead_bins
from gpopinf.series.calibration.by_lead import ByLead, Record
from gpopinf.series.member import Assimilation, Request
from gpopinf.series.mixture import PILOT_DRAWS, Mixture, Update
from gpopinf.series.truncation import TruncationError
from gpopinf.statespace.measurements import Measurements, compress, noise_in, signal_outside
from gpopinf.statespace.tuning import Tuning

_LEAST_NOISE = 1e-4  # relative to the data's size
_RISK_TIME_COUNT = 12  # times up to the horizon, at which the members' risks are compared

# The revised calibration.
_INFLATION_EXPONENT = 0.5  # on the further inflation, since the update mends part of what caused the errors
_TOLERATED_TRUNCATION = 2.0  # the variance of the signal outside the basis, relative to what the fit predicted
_TRUNCATION_GROWTH = 2.0  # the power of the lead in that variance, for a signal that leaves the basis at a steady pace

# The warnings.
_SURPRISING_ERROR = 3.0  # relative to the forecast's standard deviation
_MATERIAL_ERROR = 0.1  # relative to the data's standard deviation
_IMPLAUSIBLE_NOISE = 0.6  # relative to the data's standard deviation
_DECISIVE_GAIN = 10.0  # in log likelihood
_LARGE_ADDED_NOISE = 3e-3  # process noise with which the dynamics are wrong by 5% over their natural time


@dataclass(frozen=True)
class LaterMeasurements:
    """Measurements at s of the model's n points, scaled and centred."""

    times: Array  # (m,), increasing
    points: Array  # (s,)
    values: Array  # (m, s), with NaN in the gaps
    inputs: Signal  # from the start of the first run to the horizon
    horizon: float
    keep_outliers: bool = False


@dataclass(frozen=True)
class _Prepared:
    """The latest measurements as the members take them, and what was learned in preparing them."""

    measurements: Measurements
    values: Array  # (m, s), with NaN in place of the outliers
    outlier_count: int
    training_noise: Array  # (s,), the variance that the fit expects at each point
    noise: Array  # (s,), the variance that is assumed now
    variable_noise: Array  # the variance found in each variable, as `Update.noise` holds it
    has_unknown_noise: bool  # whether some variable's noise could not be estimated, now or in an earlier update


def update_mixture(
    model: Mixture[ByLead], later: LaterMeasurements, seed: int, integrator: str
) -> tuple[Update, list[Finding]]:
    """Update `model` with all the measurements so far. Returns the update, and any warnings about the `later` ones."""
    earlier = model.update
    current = model.continued
    modes = model.basis.modes[:, later.points].astype(float)
    scenario = Scenario(later.times, model.trajectories[0].times[0], later.inputs)
    future = replace(scenario, times=np.linspace(later.times[-1], later.horizon, _RISK_TIME_COUNT))

    # The leader is the member of least risk. The measurements are compared with its forecast.
    mean_risk = current.calibration.mean_risk
    if mean_risk is None:
        mean_risk = _risks(current, future, seed, integrator).mean(axis=1)
    leader = int(mean_risk.argmin())
    forecast = _member_forecast(current, leader, scenario, seed, integrator)
    latest = _prepare(model, later, modes, forecast, leader)

    # The fitted members take in all the measurements again, those of earlier updates included.
    measurements = latest.measurements if earlier is None else earlier.measurements.then(latest.measurements)
    results = _update_members(model, later.inputs, measurements, leader)
    leader_tuning = results[leader].tuning
    records, error_ratios = _recalibrate(model, scenario, measurements, leader_tuning.noise, seed, integrator)

    larger_truncation = _larger_truncation(model, current.calibration.truncation, later, latest.values)
    truncation = larger_truncation
    if truncation is None and earlier is not None:
        truncation = earlier.truncation
    update = Update(
        measurements=measurements,
        noise=latest.variable_noise,
        members=tuple(result.member for result in results),
        records=records,
        values=results[leader].values,
        mean_risk=mean_risk * error_ratios,
        truncation=truncation,
    )

    # After added process noise, or several updates, the members' ranking may have changed.
    best = leader
    if len(results) > 1 and (leader_tuning.added_noise or earlier):
        risks = _risks(replace(model, update=update).continued, future, seed, integrator)
        best = int(risks[:, 0].argmin())
        update = replace(update, values=results[best].values, mean_risk=risks.mean(axis=1) * error_ratios)

    findings = []
    noise_factor = results[best].tuning.noise
    data_variance = np.mean(model.calibration.marginal_sd**2 @ modes**2)
    cause = _outside_band(latest.measurements, forecast, model.calibration.marginal_sd, noise_factor)
    if cause is None:
        cause = _implausible_tuning(leader_tuning, noise_factor, latest, data_variance)
    if cause is not None:
        findings.append(Finding("contradicted", {"how": cause}))
    elif larger_truncation and larger_truncation.ahead[later.points].mean() > _MATERIAL_ERROR**2 * data_variance:
        findings.append(Finding("update_outside_basis"))
    if latest.outlier_count:
        findings.append(Finding("later_outliers", {"count": latest.outlier_count}))
    findings += results[best].findings
    if latest.has_unknown_noise:
        findings.append(Finding("noise_as_before"))
    return update, findings


def _risks(model: Mixture[ByLead], scenario: Scenario, seed: int, integrator: str) -> Array:
    """The members' predicted mean square errors at the scenario's times, (M, T)."""
    request = Request(scenario, model.trajectories[0], PILOT_DRAWS, seed, integrator)
    return np.asarray(model.calibration.risks(model.calibration.ask(model.trajectories, request)))


def _member_forecast(model: Mixture[ByLead], member: int, scenario: Scenario, seed: int, integrator: str) -> Array:
    """The calibrated paths of the member of that index alone, (draws, T, R)."""
    calibration = model.calibration
    alone = replace(calibration, members=(calibration.members[member],), records=(calibration.records[member],))
    return Mixture(model.basis, model.trajectories, alone).draw(scenario, PILOT_DRAWS, seed, integrator).paths


def _prepare(model: Mixture[ByLead], later: LaterMeasurements, modes: Array, forecast: Array, leader: int) -> _Prepared:
    """Remove the outliers, estimate each variable's noise, and compress the measurements to the coordinates.

    The outliers and the noise are found in the residuals from the leader's `forecast`, (draws, m, R).
    `modes`, (R, s), is the basis at the measured points.
    """
    training_noise = _training_noise(model, leader, later, modes)
    residuals = later.values - forecast.mean(axis=0) @ modes
    if later.keep_outliers:
        is_outlier = np.zeros(residuals.shape, dtype=bool)
    else:
        is_outlier = lone_spikes(residuals, np.sqrt(training_noise))
    values = np.where(is_outlier, np.nan, later.values)
    residuals = np.where(is_outlier, np.nan, residuals)

    variable_noise = np.zeros(len(model.basis.parts)) if model.update is None else model.update.noise.copy()
    noise = training_noise.copy()
    has_unknown_noise = False
    for k, part in enumerate(model.basis.parts):
        in_variable = (later.points >= part.points.start) & (later.points < part.points.stop)
        if not in_variable.any():
            continue
        estimate = noise_in(later.times, residuals[:, in_variable], modes[:, in_variable])
        if estimate is not None:
            variable_noise[k] = estimate
        elif not variable_noise[k]:
            has_unknown_noise = True
        noise[in_variable] *= max(1, variable_noise[k] / training_noise[in_variable].mean())

    measurements = compress(later.times, values, modes, noise, training_noise)
    if not measurements.counts.any():
        raise InputError("the measurements are all at points that never varied in training, so they say nothing new.")
    return _Prepared(
        measurements=measurements,
        values=values,
        outlier_count=int(is_outlier.sum()),
        training_noise=training_noise,
        noise=noise,
        variable_noise=variable_noise,
        has_unknown_noise=has_unknown_noise,
    )


def _training_noise(model: Mixture[ByLead], leader: int, later: LaterMeasurements, modes: Array) -> Array:
    """The variance at each measured point, (s,), of the training data's noise and of the signal outside the basis."""
    calibration = model.calibration
    truncation = calibration.truncation
    noise_in_basis = calibration.members[leader].sensor_noise @ modes**2
    lead = later.times.mean() - model.trajectories[0].times[-1]
    truncated_signal = np.maximum(truncation.inside, truncation.ahead_at(lead))[later.points]
    floor = _LEAST_NOISE**2 * np.sum(calibration.marginal_sd**2) / len(model.basis.mean)
    return np.asarray(noise_in_basis + truncation.residual[later.points] + truncated_signal + floor)


def _update_members(
    model: Mixture[ByLead], inputs: Signal, measurements: Measurements, leader: int
) -> list[Assimilation]:
    """Update every member. The leader tunes the measurements' noise, and the others start from its estimate."""
    data = replace(model.trajectories[0], inputs=inputs.less(model.calibration.input_offset))
    members = model.calibration.members
    try:
        leader_result = members[leader].update(data, measurements, None)
        noise = leader_result.tuning.noise
        return [
            leader_result if k == leader else member.update(data, measurements, noise)
            for k, member in enumerate(members)
        ]
    except np.linalg.LinAlgError:
        raise FitError(
            "the model cannot follow these measurements. Check their units and times, or fit again."
        ) from None


def _recalibrate(
    model: Mixture[ByLead], scenario: Scenario, measurements: Measurements, noise: float, seed: int, integrator: str
) -> tuple[tuple[Record, ...], Array]:
    """Backtest the fitted members on the `measurements`, whose targets have the variance `noise`.

    Returns the members' records with any further inflation, and each one's mean square error, less the noise and
    relative to the least, (M,).
    """
    scenario = replace(scenario, times=measurements.times)
    bins = lead_bins(measurements.times - model.trajectories[0].times[-1])
    mean_count = float(measurements.counts.mean())
    column_count = max(1, round(mean_count))
    column_noise = np.full(column_count, noise * mean_count / column_count)
    standard_error = noise * np.sqrt(2 * mean_count / len(bins))  # of the noise's mean square

    records = []
    errors = []
    for k, record in enumerate(model.calibration.records):
        predicted = np.einsum("mkr,dmr->dmk", measurements.rows, _member_forecast(model, k, scenario, seed, integrator))
        residuals = measurements.targets - predicted.mean(axis=0)
        further_inflation = inflation_of(bins, residuals, predicted.var(axis=0), column_noise)
        records.append(replace(record, inflation=record.inflation * further_inflation**_INFLATION_EXPONENT))

        excess = np.sum(residuals**2, axis=1).mean() - noise * mean_count
        errors.append(max(excess, 0) + standard_error)
    return tuple(records), np.array(errors) / min(errors)


def _larger_truncation(
    model: Mixture[ByLead], truncation: TruncationError, later: LaterMeasurements, values: Array
) -> TruncationError | None:
    """A larger `truncation` error, if it predicted too little of the signal outside the basis. Otherwise None.

    That signal is measured in the last third of `values`, (m, s), which are those of `later` without the outliers.
    """
    training_run = model.trajectories[0]
    time_count = len(later.times)
    last_third = slice(min(2 * time_count // 3, max(time_count - 3, 0)), None)
    measured = signal_outside(values[last_third], model.basis.modes[:, later.points].astype(float))

    lead = later.times[last_third].mean() - training_run.times[-1]
    predicted = truncation.ahead_at(lead)
    basis_error = truncation.residual * (model.states + 1) / len(training_run.values)
    expected = np.maximum(predicted, truncation.inside) + basis_error
    if measured.sum() <= _TOLERATED_TRUNCATION * expected[later.points].sum():
        return None

    signal = np.full(len(predicted), measured.mean())
    signal[later.points] = (measured + measured.mean()) / 2  # it will move on to other points
    ahead = np.maximum(predicted, signal)
    return replace(
        truncation,
        ahead=ahead,
        reference_lead=float(lead),
        growth=max(truncation.growth, _TRUNCATION_GROWTH),
        ceiling=float(max(1, 2 * np.sum(model.calibration.marginal_sd**2) / ahead.sum())),
        reference_spread=None,
    )


def _outside_band(latest: Measurements, forecast: Array, marginal_sd: Array, noise: float) -> Finding | None:
    """A finding if the measurements, in any of up to eight stretches, lie far outside the `forecast`'s band."""
    predicted = np.einsum("mkr,dmr->dmk", latest.rows, forecast)
    squared_errors = np.sum((latest.targets - predicted.mean(axis=0)) ** 2, axis=1)
    forecast_variances = predicted.var(axis=0).sum(axis=1)
    data_variances = np.sum((latest.rows * marginal_sd) ** 2, axis=(1, 2))

    stretch_count = np.clip(len(latest.times) // 4, 1, 8)
    for rows in np.array_split(np.arange(len(latest.times)), stretch_count):
        squared_error = float(squared_errors[rows].sum())
        forecast_variance = float(forecast_variances[rows].sum())
        data_variance = float(data_variances[rows].sum())
        count = float(latest.counts[rows].sum())

        # The noise's squares are χ² with `count` degrees of freedom. This is a generous bound on them.
        excess = squared_error - max(noise, 1) * (1.5 * count + 5 * np.sqrt(2 * count))
        if excess > max(_SURPRISING_ERROR**2 * forecast_variance, _MATERIAL_ERROR**2 * data_variance):
            ratio = np.sqrt(squared_error / (forecast_variance + noise * count))
            return Finding("off_the_band", {"time": latest.times[rows[0]], "ratio": ratio})
    return None


def _implausible_tuning(
    leader_tuning: Tuning, noise_factor: float, latest: _Prepared, data_variance: float
) -> Finding | None:
    """A finding if the filter can only follow the measurements with much process noise, or much measurement noise."""
    if leader_tuning.gain > _DECISIVE_GAIN and leader_tuning.added_noise > _LARGE_ADDED_NOISE:
        return Finding("other_dynamics")
    most_noise = max(_IMPLAUSIBLE_NOISE**2 * data_variance, 4 * latest.training_noise.mean())
    if np.mean(noise_factor * latest.noise) > most_noise:
        return Finding("unexplained")
    return None
