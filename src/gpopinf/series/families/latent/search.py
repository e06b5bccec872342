"""The search for lag maps: many are fitted to the earlier part of the data, and ranked by their free runs.

Each form gives up to three candidates. The first is fitted with the likeliest noises, and so to predict one step
ahead. The second has a filter that follows the data only loosely. The third has no filter: it minimises the error of
one free run, as an output-error model does.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.lags import Trace
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent import forms
from gpopinf.series.families.latent.fit import LEAST_VARIANCE, LagFit, Likelihood, Prior, fit_map, fit_noise
from gpopinf.series.families.latent.model import GriddedRecord, LagForm, LagModel
from gpopinf.series.families.latent.records import Records

# The forms, and their fits.
_ORDERS = (1, 2, 3, 5, 8, 12)
_LOW_ORDER = 3  # the best map up to this order is also made nonlinear, as higher orders may only imitate that
_LONG_RESPONSE_TAPS = 10  # lags of the inputs, for a response that a low order cannot shape
_LOOSE_PROCESS_SHARE = 0.01  # the process noise of the second fit, relative to that of the first
_TOLERATED_OCCAM_SHARE = 0.3  # of its Occam term: the evidence that a driven map may lack, and still be fitted loosely
_ARX_NOISE_RATIO = 1e-3  # the measurements' variance in an ARX model, relative to the process noise's
_ITERATIONS = 10
_MOST_UNKNOWNS = 260
_FEWEST_READINGS_PER_UNKNOWN = 3.0
_MOST_WORK = 6e8  # multiply-adds in one iteration

# Their ranking.
_MOST_OFFERED = 3  # of the linear maps, and again of the nonlinear ones
_HOPELESS_RISK = 3.0  # relative to the least risk
_MOST_SCORED_RECORDS = 4
_WARM_UP_STEPS = 30
_ORIGIN_COUNT = 5  # of the free runs in each part of a record without inputs
_LEAD_RANGE = 15.9  # the longest lead, relative to the shortest that has a bin of its own
_LARGEST_ERROR = 3.0  # in standard deviations of the series: a larger error counts no more
_UNKNOWN_PENALTY = 6.0  # the log risk gains this, times the unknowns that the data determine, over the readings


@dataclass(frozen=True)
class _Candidate:
    """A fit to the earlier part of the data."""

    fit: LagFit
    form_number: int  # the candidates of one form share it
    risk: float


class _FreeRuns(NamedTuple):
    """Runs of `length` steps without measurements, from the filter's states at the steps `origins`."""

    origins: Array
    length: int


class Search:
    """Fits maps to `earlier`, which holds the first part of each run of `whole`, and scores them on `whole`."""

    def __init__(self, earlier: Records, whole: Records) -> None:
        self._earlier = earlier
        self._whole = whole
        self._bare = forms.bare_form(whole)
        self._driven = whole.driven
        self._reading_count = sum(len(scalars.times) for scalars in earlier.scalars)
        self._candidates: list[_Candidate] = []

    def best(self) -> list[LagFit]:
        """Run the search, and return the best few linear maps and the best few others, no two of one form."""
        linear_fits = self._try_linear_forms()
        if not linear_fits:
            return []
        likeliest = min(linear_fits, key=self._cost)
        likeliest_form = likeliest.model.form

        # Without inputs, a higher order than the evidence asks for can only have been lucky in its free runs.
        if not self._driven:
            self._candidates = [
                candidate for candidate in self._candidates if candidate.fit.model.form.order <= likeliest_form.order
            ]

        low_order_fits = []
        for fit in linear_fits:
            if fit.model.form.order <= _LOW_ORDER and fit.model.form.linear <= likeliest_form.linear:
                low_order_fits.append(fit)
        low_order = min(low_order_fits, key=self._cost, default=likeliest)

        self._try_nonlinear_forms(likeliest, thorough=True)
        if low_order is not likeliest:
            self._try_nonlinear_forms(low_order, thorough=False)

        # One driven series that no form explains may be a rectified response.
        if self._driven and self._bare.outputs == 1 and min(candidate.risk for candidate in self._candidates) > 0.1:
            self._try_form(forms.rectified_start(self._earlier, self._bare), iterations=3 * _ITERATIONS)

        offered = self._shortlist()
        if self._driven and (arx := self._best_arx()):
            offered.append(arx)
        return offered

    def _shortlist(self) -> list[LagFit]:
        """The few linear and nonlinear maps of least risk. The best linear one is kept even if it is hopeless."""
        best_of_form: dict[int, _Candidate] = {}
        for candidate in sorted(self._candidates, key=lambda candidate: candidate.risk):
            best_of_form.setdefault(candidate.form_number, candidate)
        ranked = list(best_of_form.values())

        linear = [candidate for candidate in ranked if candidate.fit.model.form.is_linear]
        nonlinear = [candidate for candidate in ranked if not candidate.fit.model.form.is_linear]
        chosen = linear[:1]
        for candidate in linear[1:_MOST_OFFERED] + nonlinear[:_MOST_OFFERED]:
            if candidate.risk < _HOPELESS_RISK * ranked[0].risk:
                chosen.append(candidate)
        return [candidate.fit for candidate in chosen]

    def _try_linear_forms(self) -> list[LagFit]:
        """Try linear maps: plain ones, then with dead times, uncoupled, and with a long response to the inputs."""
        delays = forms.dead_times(self._earlier, self._bare)
        no_delays = np.zeros_like(delays)

        fits = self._try_rising_orders(no_delays, coupled=True)
        if delays.any():
            fits += self._try_rising_orders(delays, coupled=True)
        if self._bare.outputs > 1:
            fits += self._try_rising_orders(delays, coupled=False)
        if self._driven and (fit := self._try_linear_form(2, no_delays, _LONG_RESPONSE_TAPS, coupled=True)):
            fits.append(fit)
        return fits

    def _try_rising_orders(self, delays: Array, coupled: bool) -> list[LagFit]:
        """Fit maps of rising order. Stop after `patience` successive orders without a gain, or one more up to order 2.

        Coupled maps without delays get more patience than the others.
        """
        patience = 2 if coupled and not delays.any() else 1
        fits = []
        least_cost = np.inf
        failures = 0
        for order in _ORDERS:
            cost = np.inf
            if fit := self._try_linear_form(order, delays, order + 1, coupled):
                fits.append(fit)
                cost = self._cost(fit)
            if cost < least_cost:
                least_cost = cost
                failures = 0
            else:
                failures += 1

            most_failures = patience + 1 if order <= 2 else patience
            if failures >= most_failures:
                break
        return fits

    def _try_linear_form(self, order: int, delays: Array, taps: int, coupled: bool) -> LagFit | None:
        form = forms.linear_form(self._bare, order, delays, taps)
        if not self._is_affordable(form.width, form):
            return None
        return self._try_form(forms.linear_start(self._earlier, form, coupled))

    def _try_nonlinear_forms(self, parent: LagFit, thorough: bool) -> None:
        """Try the nonlinear extensions of the linear map `parent`."""
        records = self._earlier

        # Without inputs, further forms are tried only if a sparse polynomial shows that there is something to find.
        polynomial = self._try_form(forms.with_monomials(records, parent, projections=4, separate_priors=True), parent)
        if not polynomial and not self._driven:
            return

        if self._driven and (hammerstein := self._try_form(forms.with_input_hinges(records, parent), parent)):
            self._try_form(forms.with_hinges(records, hammerstein), parent)
        if thorough:
            self._try_form(forms.with_hinges(records, parent), parent)
            self._try_form(forms.with_monomials(records, parent, projections=8, degree=2), parent)
            self._try_form(forms.with_monomials(records, parent, projections=5), parent)

        seed = 1 if thorough else 0
        network = forms.with_units(records, parent, projections=4 + 2 * self._bare.outputs, units=5, seed=seed)
        self._try_form(network, parent, iterations=2 * _ITERATIONS)

    def _try_form(
        self, start: forms.Start | None, parent: LagFit | None = None, iterations: int = _ITERATIONS
    ) -> LagFit | None:
        """Fit a form's candidates, add them to the search, and return the one with the likeliest noises.

        Returns None, and adds nothing, if the form cannot be fitted or has less evidence than its `parent`.
        """
        if start is None:
            return None
        model, prior = start
        if not self._is_affordable(len(model.free), model.form):
            return None

        # Fit θ roughly, then the noises, and then θ again.
        likelihood = Likelihood(self._earlier.gridded(model.form))
        patience = 6 if model.form.units else 0
        rough = fit_map(likelihood, model, prior, iterations // 2, patience)
        if rough is None:
            return None
        with_noise = fit_noise(likelihood, rough.model, sweeps=2 if parent else 4)
        one_step_fit = fit_map(likelihood, with_noise, rough.prior, iterations) or rough

        # With inputs, a weak nonlinearity may only show in long runs.
        tolerated_share = _TOLERATED_OCCAM_SHARE if self._driven else 0.0
        if parent and self._cost(one_step_fit) > self._cost(parent) + tolerated_share * one_step_fit.occam:
            return None

        fits = [one_step_fit]
        for process_share in (_LOOSE_PROCESS_SHARE, 0.0):
            if looser := _fit_loosely(likelihood, fits[-1], prior, process_share, iterations, patience // 2):
                fits.append(looser)

        form_number = 1 + max((candidate.form_number for candidate in self._candidates), default=0)
        for fit, risk in zip(fits, self._risks(fits), strict=True):
            self._candidates.append(_Candidate(fit, form_number, risk))
        return one_step_fit

    def _best_arx(self) -> LagFit | None:
        """The plain least-squares fit at the order whose free runs are best. It has no local optima to fall into."""
        no_delays = np.zeros(len(self._bare.input_sizes), dtype=int)
        fits = []
        for order in _ORDERS:
            form = forms.linear_form(self._bare, order, no_delays, order + 1)
            if not self._is_affordable(form.outputs * form.width, form):
                continue
            model, prior = forms.linear_start(self._earlier, form)
            noise = replace(model.noise, white=_ARX_NOISE_RATIO * model.noise.white, red=0 * model.noise.red)
            likelihood = Likelihood(self._earlier.gridded(form))
            if fit := fit_map(likelihood, replace(model, noise=noise), prior, iterations=0):
                fits.append(fit)

        fits.sort(key=lambda fit: self._risks([fit])[0])
        return fits[0] if fits else None

    def _is_affordable(self, unknowns: int, form: LagForm) -> bool:
        """Whether the data could determine this many unknowns of `form`, at a tolerable cost."""
        most_unknowns = min(_MOST_UNKNOWNS, self._reading_count / _FEWEST_READINGS_PER_UNKNOWN)
        work = self._reading_count * unknowns * (unknowns + 8 * (form.lags + form.outputs))
        return unknowns <= most_unknowns and work <= _MOST_WORK and form.order <= self._earlier.most_points / 5

    def _cost(self, fit: LagFit) -> float:
        """−2 log evidence, for a fit with the likeliest noises."""
        return self._reading_count * fit.log_variance + fit.occam

    def _risks(self, fits: list[LagFit]) -> list[float]:
        """The risk of each of the `fits` of one form: the geometric mean of its squared errors in free runs.

        Runs within the earlier data show what a map cannot follow, and runs past them what it has only memorised.
        Each unknown that the data determine adds a penalty.
        """
        form = fits[0].model.form
        records = self._whole.gridded(form)[-_MOST_SCORED_RECORDS:]
        earlier_series = self._earlier.interpolated[-_MOST_SCORED_RECORDS:]

        log_errors = np.zeros(len(fits))
        for record, series in zip(records, earlier_series, strict=True):
            parts = self._free_runs(last_fitted_step=len(series) - form.order, last_step=int(record.readings.at[-1]))
            for k, fit in enumerate(fits):
                gains = fit.model.filter(record).trace
                by_part = [_log_error(fit.model, record, gains, runs, by_lead=not self._driven) for runs in parts]
                log_errors[k] += np.mean(by_part)

        penalties = [_UNKNOWN_PENALTY * fit.determined / self._reading_count for fit in fits]
        return list(np.exp(log_errors / len(records) + penalties))

    def _free_runs(self, last_fitted_step: int, last_step: int) -> tuple[_FreeRuns, _FreeRuns]:
        """The free runs past the earlier part of a record, and those within it.

        A driven map makes one run through each part. Without inputs every run loses track in the end, so there are
        several shorter ones.
        """
        if self._driven:
            warm_up = min(_WARM_UP_STEPS, last_fitted_step // 6)
            past = _FreeRuns(np.array([last_fitted_step]), last_step - last_fitted_step)
            within = _FreeRuns(np.array([warm_up]), last_fitted_step - warm_up)
            return past, within

        length = (last_step - last_fitted_step) // 2
        origins_past = np.linspace(last_fitted_step, last_step - length, _ORIGIN_COUNT).astype(int)
        origins_within = np.linspace(last_fitted_step // 4, last_fitted_step - length, _ORIGIN_COUNT).astype(int)
        return _FreeRuns(origins_past, length), _FreeRuns(origins_within, length)


def _log_error(model: LagModel, record: GriddedRecord, gains: Trace, runs: _FreeRuns, *, by_lead: bool) -> float:
    """The log mean square error of the free `runs`. If `by_lead`, each doubling of the lead has the same weight."""
    steps = record.readings.at
    leads = []
    squares = []
    for origin in runs.origins.tolist():
        # The filter ignores a reading of zero precision, and so runs freely past the origin.
        free_gains = gains._replace(precision=np.where(steps > origin, 0, gains.precision))
        shortened = record._replace(table=record.table[: origin + runs.length + 1])
        predicted = model.filter(shortened, gains=free_gains).trace.predicted

        in_run = (steps > origin) & (steps <= origin + runs.length)
        errors = np.abs(predicted[in_run] - record.readings.targets[in_run])
        leads.append(steps[in_run] - origin)
        squares.append(np.fmin(errors, _LARGEST_ERROR) ** 2)

    all_leads = np.concatenate(leads)
    if by_lead:
        bins = np.log2(np.maximum(all_leads * _LEAD_RANGE / max(runs.length, 1), 1)).astype(int)
    else:
        bins = np.zeros(len(all_leads), dtype=int)
    counts = np.bincount(bins)
    mean_squares = np.bincount(bins, np.concatenate(squares))[counts > 0] / counts[counts > 0]
    if not len(mean_squares):
        return 0.0
    return float(np.mean(np.log(mean_squares + LEAST_VARIANCE)))


def _fit_loosely(
    likelihood: Likelihood, fit: LagFit, initial_prior: Prior, process_share: float, iterations: int, patience: int
) -> LagFit | None:
    """Fit again with this share of the process noise. Terms that were shrunk away get another chance."""
    prior = replace(initial_prior, precision=np.minimum(fit.prior.precision, initial_prior.precision))
    model = fit.model

    # A free run is approached by way of a loose filter.
    if not process_share:
        intermediate = fit_map(likelihood, _with_loose_filter(model, _LOOSE_PROCESS_SHARE), prior, iterations=3)
        if intermediate:
            model = intermediate.model
    return fit_map(likelihood, _with_loose_filter(model, process_share), prior, iterations, patience)


def _with_loose_filter(model: LagModel, process_share: float) -> LagModel:
    """`model` with no red noise, and with this share of the smaller of var w and var v as its process noise."""
    process = process_share * np.minimum(model.noise.process, model.noise.white)
    return replace(model, noise=replace(model.noise, process=process, red=0 * model.noise.red))
