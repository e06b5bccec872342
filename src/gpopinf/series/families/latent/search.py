"""Which lag maps to offer: many are fitted to the earlier part of the data, and judged by their free runs.

Each form gives up to three. The first is fitted with the likeliest noises, and so to predict a step ahead. The second
has a filter that follows the data only loosely, and the third has none: it minimises the error of one free run.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.compiled.lags import Trace
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent import forms
from gpopinf.series.families.latent.fit import LEAST_VARIANCE, LagFit, Likelihood, Prior, descend, fit_noise
from gpopinf.series.families.latent.model import GriddedRecord, LagForm, LagModel
from gpopinf.series.families.latent.records import Records

_ORDERS = (1, 2, 3, 5, 8, 12)
_LOW_ORDER = 3  # a nonlinearity also grows from the best map up to this order, as higher ones may only imitate it
_LONG_RESPONSE = 10  # lags of the inputs, for a response that a low order cannot shape
_LOOSE = 0.01  # the process noise of the second fit, beside that of the first
_LOOSE_CHANCE = 0.3  # of its Occam factor: the evidence that a driven map may lack, and still be fitted so
_EXACT = 1e-3  # the measurements' variance, beside the process noise's, in an ARX model
_ITERATIONS = 10
_MOST_UNKNOWNS, _READINGS_PER_UNKNOWN = 260, 3.0
_MOST_WORK = 6e8  # multiply-adds in one iteration
_OFFERED = 3  # of the linear maps, and of the others
_HOPELESS = 3.0  # times the least risk
_MOST_COURSES = 4  # on which free runs are judged
_WARM_UP = 30  # steps
_ORIGINS = 5
_LEAD_RANGE = 15.9  # the longest lead, over the first that counts apart
_LOST = 3.0  # a miss, beside the series' sd, past which it matters no more
_PRICE = 6.0  # of each unknown that the data determine, in log risk, times the number of readings


@dataclass(frozen=True)
class Candidate:
    """A fit to the earlier part of the data."""

    fit: LagFit
    family: int  # candidates of one form share it
    risk: float


class Search:
    """`earlier` are the first rows of each of `whole`."""

    def __init__(self, earlier: Records, whole: Records) -> None:
        self.earlier, self.whole, self.bare = earlier, whole, forms.bare_form(whole)
        self.readings, self.driven = sum(len(each.times) for each in earlier.scalars), whole.driven
        self.candidates: list[Candidate] = []

    def best(self) -> list[LagFit]:
        """The best few linear maps and the best few others, no two of one form."""
        linear = self._linear()
        if not linear:
            return []
        first = min(linear, key=self._cost)
        if not self.driven:  # a higher order than the evidence asks for can only have been lucky in its runs
            self.candidates = [each for each in self.candidates if each.fit.model.form.order <= first.model.form.order]
        low = min(
            (
                each
                for each in linear
                if each.model.form.order <= _LOW_ORDER and each.model.form.linear <= first.model.form.linear
            ),
            key=self._cost,
            default=first,
        )
        self._nonlinear(first, thorough=True)
        if low is not first:
            self._nonlinear(low, thorough=False)
        if self.driven and self.bare.outputs == 1 and min(each.risk for each in self.candidates) > 0.1:
            self._ladder(forms.rectified_start(self.earlier, self.bare), iterations=3 * _ITERATIONS)
        ranked = sorted(self.candidates, key=lambda each: each.risk)
        ranked = [each for k, each in enumerate(ranked) if all(each.family != other.family for other in ranked[:k])]
        chosen = []
        for kind in (True, False):
            own = [each for each in ranked if each.fit.model.form.is_linear == kind][:_OFFERED]
            chosen += [each for k, each in enumerate(own) if each.risk < _HOPELESS * ranked[0].risk or (kind and not k)]
        return [each.fit for each in chosen] + (self._arx() if self.driven else [])

    def _arx(self) -> list[LagFit]:
        """Plain least squares, at the order whose free runs are best. It has no other optimum to fall into."""
        fits, none = [], np.zeros(len(self.bare.input_sizes), dtype=int)
        for order in _ORDERS:
            form = forms.linear_form(self.bare, order, none, order + 1)
            if self._affordable(form.outputs * form.width, form):
                model, prior = forms.linear_start(self.earlier, form)
                noise = replace(model.noise, white=_EXACT * model.noise.white, red=0 * model.noise.red)
                fits.append(descend(Likelihood(self.earlier.courses(form)), replace(model, noise=noise), prior, 0))
        return sorted(filter(None, fits), key=lambda each: self._risks([each])[0])[:1]

    def _affordable(self, unknowns: int, form: LagForm) -> bool:
        """Whether the data could determine it, at a tolerable cost."""
        work = self.readings * unknowns * (unknowns + 8 * (form.lags + form.outputs))
        short = form.order > max(map(len, self.earlier.gridded)) / 5
        return (
            unknowns <= min(_MOST_UNKNOWNS, self.readings / _READINGS_PER_UNKNOWN) and work <= _MOST_WORK and not short
        )

    def _cost(self, fit: LagFit) -> float:
        """−2 log evidence, for fits with the likeliest noises."""
        return self.readings * fit.log_variance + fit.occam

    def _linear(self) -> list[LagFit]:
        """Rising orders, until two in turn have lost evidence."""
        bare, delays = self.bare, forms.dead_times(self.earlier, self.bare)
        fits: list[LagFit] = []

        def add(order: int, delays: Array, taps: int, coupled: bool = True) -> float:
            form = forms.linear_form(bare, order, delays, taps)
            if not self._affordable(form.width, form):
                return np.inf
            fit = self._ladder(forms.linear_start(self.earlier, form, coupled))
            fits.extend([fit] if fit else [])
            return self._cost(fit) if fit else np.inf

        variants = [(0 * delays, True), *[(delays, True)] * bool(delays.any()), *[(delays, False)] * (bare.outputs > 1)]
        for own, coupled in variants:
            least, idle = np.inf, 0
            for order in _ORDERS:
                cost = add(order, own, order + 1, coupled)
                least, idle = min(least, cost), 0 if cost < least else idle + 1
                if idle >= (2 if coupled and not any(own) else 1) + (order <= 2):
                    break
        if self.driven:
            add(2, 0 * delays, _LONG_RESPONSE)
        return fits

    def _nonlinear(self, parent: LagFit, thorough: bool) -> None:
        """Without inputs, further forms are tried only if a short polynomial shows that there is something to find."""
        records = self.earlier
        if not self._ladder(forms.with_monomials(records, parent, 4, each=True), parent) and not self.driven:
            return
        if self.driven:
            inner = self._ladder(forms.with_input_hinges(records, parent), parent)
            self._ladder(forms.with_hinges(records, inner) if inner else None, parent)
        if thorough:
            self._ladder(forms.with_hinges(records, parent), parent)
            self._ladder(forms.with_monomials(records, parent, 8, degree=2), parent)
            self._ladder(forms.with_monomials(records, parent, 5), parent)
        self._ladder(forms.with_units(records, parent, 4 + 2 * self.bare.outputs, 5, thorough), parent, 2 * _ITERATIONS)

    def _ladder(
        self, start: forms.Start | None, parent: LagFit | None = None, iterations: int = _ITERATIONS
    ) -> LagFit | None:
        """Enter the form's candidates, and return the first. None if it has no more evidence than its `parent`."""
        if start is None:
            return None
        model, prior = start
        if not self._affordable(len(model.free), model.form):
            return None
        likelihood, patience = Likelihood(self.earlier.courses(model.form)), 6 * bool(model.form.units)
        if (rough := descend(likelihood, model, prior, iterations // 2, patience)) is None:
            return None
        fits = [
            descend(likelihood, fit_noise(likelihood, rough.model, 2 if parent else 4), rough.prior, iterations)
            or rough
        ]
        hidden = _LOOSE_CHANCE * self.driven * fits[0].occam  # a weak nonlinearity may only show in long runs
        if parent and self._cost(fits[0]) > self._cost(parent) + hidden:
            return None
        for share in (_LOOSE, 0.0):
            if looser := _loosened(likelihood, fits[-1], prior, share, iterations, patience // 2):
                fits.append(looser)
        family = 1 + max((each.family for each in self.candidates), default=0)
        self.candidates += [Candidate(fit, family, risk) for fit, risk in zip(fits, self._risks(fits), strict=True)]
        return fits[0]

    def _risks(self, fits: list[LagFit]) -> list[float]:
        """The geometric mean of each one's squared errors in free runs: over the later data, and over the earlier.

        A run within the data shows what a map cannot follow, and one past them what it has only memorised. Without
        inputs every run is lost in the end, so there are several, and each doubling of the lead counts alike.
        """
        form, logs = fits[0].model.form, np.zeros(len(fits))
        courses = self.whole.courses(form)[-_MOST_COURSES:]
        for course, seen in zip(courses, self.earlier.gridded[-_MOST_COURSES:], strict=True):
            cut, last = len(seen) - form.order, int(course.readings.at[-1])
            if self.driven:
                first = min(_WARM_UP, cut // 6)
                parts = [(np.array([cut]), last - cut), (np.array([first]), cut - first)]
            else:
                lead = (last - cut) // 2
                parts = [
                    (np.linspace(*ends, _ORIGINS).astype(int), lead)
                    for ends in ((cut, last - lead), (cut // 4, cut - lead))
                ]
            for k, fit in enumerate(fits):
                gains = fit.model.filter(course).trace
                logs[k] += np.mean(
                    [_log_miss(fit.model, course, gains, *each, by_lead=not self.driven) for each in parts]
                )
        return list(np.exp(logs / len(courses) + [_PRICE * fit.determined / self.readings for fit in fits]))


def _log_miss(
    model: LagModel, course: GriddedRecord, gains: Trace, origins: Array, lead: int, *, by_lead: bool
) -> float:
    """The log mean square miss of runs of `lead` steps from the filter's states at the steps `origins`."""
    at, leads, squares = course.readings.at, [], []
    for origin in origins.tolist():
        free, rows = (
            gains._replace(precision=np.where(at > origin, 0, gains.precision)),
            (at > origin) & (at <= origin + lead),
        )
        predicted = model.filter(course._replace(table=course.table[: origin + lead + 1]), gains=free).trace.predicted
        leads.append(at[rows] - origin)
        squares.append(np.fmin(np.abs(predicted[rows] - course.readings.targets[rows]), _LOST) ** 2)
    bins = np.log2(np.maximum(np.concatenate(leads) * _LEAD_RANGE / max(lead, 1), 1)).astype(int) * by_lead
    counts = np.bincount(bins)
    means = np.bincount(bins, np.concatenate(squares))[counts > 0] / counts[counts > 0]
    return float(np.mean(np.log(means + LEAST_VARIANCE))) if len(means) else 0.0


def _loosened(
    likelihood: Likelihood, fit: LagFit, first: Prior, share: float, iterations: int, patience: int
) -> LagFit | None:
    """Fitted again with this `share` of its process noise. Terms that were shrunk away get another chance."""
    prior, model = replace(first, precision=np.minimum(fit.prior.precision, first.precision)), fit.model

    def slackened(model: LagModel, factor: float) -> LagModel:
        process = factor * np.minimum(model.noise.process, model.noise.white)
        return replace(model, noise=replace(model.noise, process=process, red=0 * model.noise.red))

    if not share and (between := descend(likelihood, slackened(model, _LOOSE), prior, 3)):
        model = between.model
    return descend(likelihood, slackened(model, share), prior, iterations, patience)
