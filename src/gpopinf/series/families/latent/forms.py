"""The forms of lag map that are tried, each with its prior and a start for its fit."""

from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.linalg import lapack, solve_triangular

from gpopinf.compiled.lags import HINGE_WIDTH
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.fit import LEAST_VARIANCE, LagFit, Prior
from gpopinf.series.families.latent.model import LagForm, LagModel, LagNoise
from gpopinf.series.families.latent.records import Records

Start = tuple[LagModel, Prior]
_FLAT = 0.1  # the precision of a linear coefficient
_BEYOND = 0.15  # of its range in training: how far past that a nonlinear term follows its argument
_RESTLESS = 0.3  # of its sd: the RMS by which an input may stray from a straight line within a step
_HINGES, _INPUT_HINGES = 7, 5
_LONGEST_DELAY = 80  # steps
_DELAY_PRICE = 12.0  # in −2 log likelihood
_RECTIFIED = 0.4  # the least correlation worth a start


def bare_form(records: Records) -> LagForm:
    """No lags and no inputs, but the inputs' sizes."""
    step, rank = records.step, records.runs[0].values.shape[1]
    grids = [
        (run.inputs, run.times[0] + step * np.arange(len(z)))
        for run, z in zip(records.runs, records.gridded, strict=True)
    ]
    before, middle, values = (np.vstack([u(t - share * step) for u, t in grids]) for share in (1, 0.5, 0))
    sizes = np.sqrt(np.mean(values**2, axis=0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    averaged = bool((np.std(middle - (before + values) / 2, axis=0) > _RESTLESS * sizes).any())
    none = np.zeros((0, 3), dtype=np.int64)
    knots = _knots(values / sizes, _INPUT_HINGES + 2)[1:-1]
    return LagForm(
        step, 0, rank, sizes, knots, averaged, none, np.zeros((0, 1)), np.zeros((2, 0)), none, 0, np.zeros((rank, 0))
    )


def _knots(values: Array, count: int) -> Array:
    """(count, columns), evenly over the range of each column but for its extremes."""
    low, high = np.quantile(values, [0.01, 0.99], axis=0)
    return np.asarray(np.linspace(low, high, count))


def _limits(values: Array) -> Array:
    margin = _BEYOND * np.ptp(values, axis=0)
    return np.array([values.min(axis=0) - margin, values.max(axis=0) + margin])


def linear_form(bare: LagForm, order: int, delays: Array, taps: int) -> LagForm:
    """With `taps` lags of each input, from its delay on."""
    terms = [(k, delay + lag, 0) for lag in range(taps) for k, delay in enumerate(delays.tolist())]
    form = replace(bare, order=order, input_terms=np.array(terms, dtype=np.int64).reshape(-1, 3))
    return replace(form, projection=np.zeros((0, form.linear)))


def least_squares(features: Array, targets: Array) -> tuple[Array, Array]:
    """The coefficients, (features, r), and the residual's variances, (r,)."""
    gram = features.T @ features
    solution = np.linalg.solve(gram + 1e-8 * max(len(features), 1) * np.eye(len(gram)), features.T @ targets)
    return solution, np.mean((targets - features @ solution) ** 2, axis=0) + LEAST_VARIANCE


def linear_start(records: Records, form: LagForm, coupled: bool = True) -> Start:
    """An ARX model by least squares. Unless they are `coupled`, the series ignore one another's past."""
    features, targets = records.regression(form)
    used = np.ones((form.outputs, form.width), dtype=bool)
    if not coupled:
        used[:, : form.lags] = np.tile(np.eye(form.outputs, dtype=bool), form.order)
    coefficients, variance = np.zeros(used.shape), np.zeros(form.outputs)
    for j, own in enumerate(used):
        solution, variance[j : j + 1] = least_squares(features[:, own], targets[:, [j]])
        coefficients[j, own] = solution[:, 0]
    noise = LagNoise(variance / 3, variance / 3, variance / 30, 0.9)
    group = np.zeros(used.shape, dtype=int)
    if not coupled:  # and each input may be idle in any of them
        group[:, form.lags + 1 :] = (
            1 + form.input_terms[:, 0] + len(form.input_sizes) * np.arange(form.outputs)[:, None]
        )
    model = LagModel(form, coefficients.ravel(), np.flatnonzero(used), noise)
    return model, Prior(np.full(used.sum(), _FLAT), group[used])


def _extended(fit: LagFit, form: LagForm, groups: Array, values: Array, rest: Array, rest_prior: Prior) -> Start:
    """`fit` with further features at the end of Θ, which start at `values`, (r, new), and then the entries `rest`."""
    model, prior, rank = fit.model, fit.prior, form.outputs
    old = model.form.width
    kept = model.free // old * form.width + model.free % old
    added = (form.width * np.arange(rank)[:, None] + np.arange(old, form.width)).ravel()
    free = np.concatenate([kept, added, rank * form.width + np.arange(len(rest))])
    theta = np.append(np.hstack([model.coefficients, values]), rest)
    first = prior.group.max() + 1
    own = (first + groups + (groups.max(initial=0) + 1) * np.arange(rank)[:, None]).ravel()
    innovation = np.full(len(own), np.mean(fit.model.noise.process + fit.model.noise.white))
    group = np.concatenate([prior.group, own, np.where(rest_prior.group, own.max(initial=first) + 1, 0)])
    precision = np.concatenate([prior.precision, 1 / innovation, rest_prior.precision])
    return LagModel(form, theta, free, model.noise), Prior(precision, group)


_NOTHING = np.zeros(0), Prior(np.zeros(0), np.zeros(0, dtype=int))


def with_input_hinges(records: Records, fit: LagFit) -> Start | None:
    """Hammerstein's model: each input that takes more than two values acts through a smooth broken line."""
    form = fit.model.form
    table = records.regression(form)[0][:, form.lags + 1 :]
    varied = form.input_terms[[len(np.unique(column.round(3))) > 2 for column in table.T]]
    if not len(varied):
        return None
    added = np.vstack([varied + [0, 0, 1 + hinge] for hinge in range(_INPUT_HINGES)])
    form = replace(form, input_terms=np.vstack([form.input_terms, added]))
    form = replace(form, projection=np.zeros((0, form.linear)))
    return _extended(fit, form, added[:, 0], np.zeros((form.outputs, len(added))), *_NOTHING)


def _with_arguments(records: Records, form: LagForm, most: int) -> LagForm:
    """With up to `most` projections s: the nearest lags, each less what those before it explain, at unit variance."""
    features = records.regression(form)[0]
    first_lag = np.array([form.input_terms[form.input_terms[:, 0] == k, 1].min() for k in form.input_terms[:, 0]])
    age = np.concatenate([np.arange(form.lags) // form.outputs, [np.inf], form.input_terms[:, 1] - first_lag + 0.5])
    age[form.lags + 1 :][form.input_terms[:, 2] > 0] = np.inf
    chosen: list[int] = []
    centred = residual = features - features.mean(axis=0)
    for k in np.argsort(age, kind="stable")[: np.isfinite(age).sum()].tolist():
        if len(chosen) < most and residual[:, k].std() > 1e-4:
            direction = residual[:, k] / np.linalg.norm(residual[:, k])
            residual = residual - np.outer(direction, direction @ residual)
            chosen.append(k)
    triangle = np.linalg.qr(centred[:, chosen], mode="r") / np.sqrt(len(features))
    projection = np.zeros((len(chosen), form.linear))
    projection[:, chosen] = solve_triangular(triangle, np.eye(len(chosen))).T
    projection[:, form.lags] = -projection @ features.mean(axis=0)
    return replace(form, projection=projection, limits=_limits(features @ projection.T))


def with_monomials(records: Records, fit: LagFit, arguments: int, degree: int = 3, each: bool = False) -> Start:
    """With all the products of two, or up to three, of the projections."""
    form = _with_arguments(records, fit.model.form, arguments)
    entries = range(len(form.projection) + 1)
    monomials = np.array(
        [term for term in combinations_with_replacement(entries, 3) if term[1] and (degree > 2 or not term[0])]
    )
    monomials = monomials.reshape(-1, 3).astype(np.int64)
    groups = np.arange(len(monomials)) if each else 2 * (monomials[:, 2] - 1) + (monomials[:, 0] > 0)
    return _extended(
        fit, replace(form, monomials=monomials), groups, np.zeros((form.outputs, len(monomials))), *_NOTHING
    )


def with_units(records: Records, fit: LagFit, arguments: int, units: int, seed: int) -> Start:
    """With tanh units of the projections, at random weights and with next to no say as yet."""
    form, random = (
        replace(_with_arguments(records, fit.model.form, arguments), units=units),
        np.random.default_rng(seed),
    )
    count = len(form.projection)
    weights = random.standard_normal((units, count + 1)) * np.append(
        0.8, 1.2 / np.sqrt(1 + np.arange(count)) / np.sqrt(np.log(count + 1.7))
    )
    values = 0.1 * np.exp(fit.log_variance / 2) * random.standard_normal((form.outputs, units))
    prior = Prior(np.full(weights.size, 0.5), np.zeros(weights.size, dtype=int))
    return _extended(fit, form, np.zeros(units, dtype=int), values, weights.ravel(), prior)


def with_hinges(records: Records, fit: LagFit) -> Start:
    """Wiener's model: each series is seen through a smooth broken line."""
    values = np.vstack(records.gridded)
    knots = _knots(values, _HINGES).T
    model, prior = fit.model, fit.prior
    free = np.append(model.free, len(model.theta) + np.arange(knots.size))
    extended = LagModel(replace(model.form, knots=knots), np.append(model.theta, 0 * knots), free, model.noise)
    return extended, Prior(
        np.append(prior.precision, np.full(knots.size, 4.0)), np.append(prior.group, np.zeros(knots.size, dtype=int))
    )


def dead_times(records: Records, bare: LagForm) -> Array:
    """Each input's delay, (p,), in steps, at which a second-order ARX model misses least."""
    count, points, order = len(bare.input_sizes), min(map(len, records.gridded)), 2
    longest, delays = min(_LONGEST_DELAY, points // 8), np.zeros(count, dtype=int)
    if not count or longest < 2:
        return delays
    features, targets = records.regression(linear_form(bare, order, delays, longest + order), longest)
    gram, cross, first = features.T @ features, features.T @ targets, order * bare.outputs + 1

    def cost(trial: Array) -> float:
        used = np.append(np.arange(first), first + (trial + np.arange(order + 1)[:, None]) * count + np.arange(count))
        solution = np.linalg.solve(gram[np.ix_(used, used)] + 1e-9 * points * np.eye(len(used)), cross[used])
        squares = np.sum(targets**2, axis=0) - np.sum(cross[used] * solution, axis=0)
        return float(
            len(targets) * np.log(np.maximum(squares, 0) + LEAST_VARIANCE * points).sum()
            + _DELAY_PRICE * np.count_nonzero(trial)
        )

    for k in range(count):
        delays[k] = np.argmin([cost(np.where(np.arange(count) == k, delay, delays)) for delay in range(longest)])
    return delays


def rectified_start(records: Records, bare: LagForm) -> Start | None:
    """For one series that shows a response's size but not its sign, and so has no linear part to start from.

    Among resonances of each input, it takes the one whose size follows the series most closely.
    """
    form = linear_form(bare, 3, np.zeros(len(bare.input_sizes), dtype=int), 4)
    features, targets = records.regression(form)
    best, top = None, _RECTIFIED
    for k, period, damping, lag in product(
        range(len(bare.input_sizes)), np.geomspace(4, 120, 16), (0.1, 0.3, 1.0), (0, 2)
    ):
        pole, column = np.exp(2 * np.pi / period * (1j - damping)), form.lags + 1 + k + lag * len(bare.input_sizes)
        denominator = np.array([1, -2 * pole.real, abs(pole) ** 2])
        # A banded solve filters it, and spares each fit the half second that scipy.signal takes to import.
        response = lapack.dtbtrs(np.tile(denominator[:, None], len(features)), features[:, column], uplo="L")[0]
        if response.std() > 0 and abs(match := np.corrcoef(np.abs(response), targets[:, 0])[0, 1]) > top:
            best, top = (denominator, column, response), abs(match)
    if best is None:
        return None
    (denominator, column, response), coefficients = best, np.zeros(form.width)
    coefficients[:2], coefficients[column] = -denominator[1:], 1 / response.std()
    z, knots = response / response.std(), np.linspace(-2.4, 2.4, _HINGES)
    hinges = np.hypot(z[:, None] - knots, HINGE_WIDTH)
    slopes = np.linalg.solve(hinges.T @ hinges + np.eye(_HINGES), hinges.T @ (targets[:, 0] - z))
    theta, noise = np.append(coefficients, slopes), LagNoise(np.array([1 - top**2]), np.zeros(1), np.zeros(1), 0.9)
    model = LagModel(replace(form, knots=knots[None]), theta, np.arange(len(theta)), noise)
    return model, Prior(np.full(len(theta), _FLAT), np.zeros(len(theta), dtype=int))
