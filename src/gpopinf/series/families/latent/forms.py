"""The forms of lag map that are tried, each with its prior and a starting point for its fit."""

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

_LINEAR_PRECISION = 0.1  # of the prior on a linear coefficient
_EXTRAPOLATION_MARGIN = 0.15  # how far a nonlinear term follows its argument, as a share of its range in training
_MOST_INPUT_CURVATURE = 0.3  # the RMS by which an input may leave a straight line within a step, relative to its size
_OUTPUT_HINGES = 7
_INPUT_HINGES = 5
_LONGEST_DELAY = 80  # steps
_DELAY_PENALTY = 12.0  # in −2 log likelihood
_LEAST_RECTIFIED_CORRELATION = 0.4  # that is worth a start


def bare_form(records: Records) -> LagForm:
    """A form with no lags and no input terms, which holds what the others share: the step and the inputs' scaling."""

    def sampled_inputs(steps_before: float) -> Array:
        """The inputs of all the runs, (points, p), this long before each point of the grid."""
        samples = []
        for run, series in zip(records.runs, records.interpolated, strict=True):
            times = run.times[0] + records.step * np.arange(len(series))
            samples.append(run.inputs(times - steps_before * records.step))
        return np.vstack(samples)

    inputs = sampled_inputs(0)
    sizes = np.sqrt(np.mean(inputs**2, axis=0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    curvature = np.std(sampled_inputs(0.5) - (sampled_inputs(1) + inputs) / 2, axis=0)

    rank = records.runs[0].values.shape[1]
    no_terms = np.zeros((0, 3), dtype=np.int64)
    return LagForm(
        step=records.step,
        order=0,
        outputs=rank,
        input_sizes=sizes,
        input_knots=_knots(inputs / sizes, _INPUT_HINGES + 2)[1:-1],
        averaged=bool((curvature > _MOST_INPUT_CURVATURE * sizes).any()),
        input_terms=no_terms,
        projection=np.zeros((0, 1)),
        limits=np.zeros((2, 0)),
        monomials=no_terms,
        units=0,
        knots=np.zeros((rank, 0)),
    )


def linear_form(bare: LagForm, order: int, delays: Array, taps: int) -> LagForm:
    """A linear form with `order` lags of z, and `taps` lags of each input that begin at its entry of `delays`."""
    terms = []
    for tap in range(taps):
        for input_index, delay in enumerate(delays.tolist()):
            terms.append((input_index, delay + tap, 0))
    form = replace(bare, order=order, input_terms=np.array(terms, dtype=np.int64).reshape(-1, 3))
    return replace(form, projection=np.zeros((0, form.linear)))


def linear_start(records: Records, form: LagForm, coupled: bool = True) -> Start:
    """An ARX model, fitted by least squares. Unless they are `coupled`, the series ignore one another's past."""
    is_free = np.ones((form.outputs, form.width), dtype=bool)
    group = np.zeros(is_free.shape, dtype=int)
    if not coupled:
        is_free[:, : form.lags] = np.tile(np.eye(form.outputs, dtype=bool), form.order)
        # Any input may be irrelevant to any series, so each such pair learns a precision of its own.
        series_offsets = len(form.input_sizes) * np.arange(form.outputs)[:, None]
        group[:, form.lags + 1 :] = 1 + form.input_terms[:, 0] + series_offsets

    features, targets = records.regression(form)
    coefficients = np.zeros(is_free.shape)
    variance = np.zeros(form.outputs)
    for j, columns in enumerate(is_free):
        solution, residual_variance = _least_squares(features[:, columns], targets[:, [j]])
        coefficients[j, columns] = solution[:, 0]
        variance[j] = residual_variance[0]

    noise = LagNoise(white=variance / 3, process=variance / 3, red=variance / 30, memory=0.9)
    model = LagModel(form, coefficients.ravel(), np.flatnonzero(is_free), noise)
    return model, Prior(np.full(is_free.sum(), _LINEAR_PRECISION), group[is_free])


def dead_times(records: Records, bare: LagForm) -> Array:
    """Each input's delay in steps, (p,), at which a second-order ARX model has the least penalised error.

    The inputs are searched one after another.
    """
    order = 2
    input_count = len(bare.input_sizes)
    fewest_points = min(len(series) for series in records.interpolated)
    longest_delay = min(_LONGEST_DELAY, fewest_points // 8)
    delays = np.zeros(input_count, dtype=int)
    if not input_count or longest_delay < 2:
        return delays

    # One regression holds every lag of the inputs, and each trial takes its columns from that.
    features, targets = records.regression(linear_form(bare, order, delays, longest_delay + order), longest_delay)
    gram = features.T @ features
    cross = features.T @ targets
    first_input_column = order * bare.outputs + 1

    def cost(trial_delays: Array) -> float:
        """−2 log likelihood, plus a penalty for each delay that is not zero."""
        input_lags = trial_delays + np.arange(order + 1)[:, None]
        input_columns = first_input_column + input_lags * input_count + np.arange(input_count)
        columns = np.append(np.arange(first_input_column), input_columns)
        ridge = 1e-9 * fewest_points * np.eye(len(columns))
        solution = np.linalg.solve(gram[np.ix_(columns, columns)] + ridge, cross[columns])
        squares = np.sum(targets**2, axis=0) - np.sum(cross[columns] * solution, axis=0)
        log_squares = np.log(np.maximum(squares, 0) + LEAST_VARIANCE * fewest_points).sum()
        return float(len(targets) * log_squares + _DELAY_PENALTY * np.count_nonzero(trial_delays))

    for input_index in range(input_count):
        is_searched = np.arange(input_count) == input_index
        costs = [cost(np.where(is_searched, delay, delays)) for delay in range(longest_delay)]
        delays[input_index] = np.argmin(costs)
    return delays


def with_input_hinges(records: Records, fit: LagFit) -> Start | None:
    """`fit` as a Hammerstein model, in which the inputs act through smooth piecewise-linear functions.

    An input needs more than two distinct values for that. Returns None if none has them.
    """
    form = fit.model.form
    features, _ = records.regression(form)
    has_many_values = [len(np.unique(column.round(3))) > 2 for column in features[:, form.lags + 1 :].T]
    varied_terms = form.input_terms[has_many_values]
    if not len(varied_terms):
        return None

    hinge_terms = np.vstack([varied_terms + [0, 0, 1 + hinge] for hinge in range(_INPUT_HINGES)])
    form = replace(form, input_terms=np.vstack([form.input_terms, hinge_terms]))
    form = replace(form, projection=np.zeros((0, form.linear)))
    return _with_features(fit, form, groups=hinge_terms[:, 0], coefficients=np.zeros((form.outputs, len(hinge_terms))))


def with_hinges(records: Records, fit: LagFit) -> Start:
    """`fit` as a Wiener model, in which each series is measured through a smooth piecewise-linear function."""
    knots = _knots(np.vstack(records.interpolated), _OUTPUT_HINGES).T
    model = fit.model
    extended = LagModel(
        form=replace(model.form, knots=knots),
        theta=np.append(model.theta, 0 * knots),
        free=np.append(model.free, len(model.theta) + np.arange(knots.size)),
        noise=model.noise,
    )
    return extended, _with_fixed_precision(fit.prior, knots.size, 4.0)


def with_monomials(
    records: Records, fit: LagFit, projections: int, degree: int = 3, separate_priors: bool = False
) -> Start:
    """`fit` with all the monomials of degree two up to `degree`, at most three, in that many `projections`.

    Monomials of the same degree and the same last projection share a prior precision, unless `separate_priors`.
    """
    form = _with_projections(records, fit.model.form, projections)

    # A monomial is three sorted indices into (1, s), so its degree is the number of them that are not zero.
    triples = combinations_with_replacement(range(len(form.projection) + 1), 3)
    kept_triples = [triple for triple in triples if 2 <= np.count_nonzero(triple) <= degree]
    monomials = np.array(kept_triples, dtype=np.int64).reshape(-1, 3)

    is_cubic = monomials[:, 0] > 0
    groups = np.arange(len(monomials)) if separate_priors else 2 * (monomials[:, 2] - 1) + is_cubic
    coefficients = np.zeros((form.outputs, len(monomials)))
    return _with_features(fit, replace(form, monomials=monomials), groups, coefficients)


def with_units(records: Records, fit: LagFit, projections: int, units: int, seed: int) -> Start:
    """`fit` with tanh `units` of that many `projections`, with random weights and almost no effect as yet."""
    form = replace(_with_projections(records, fit.model.form, projections), units=units)
    count = len(form.projection)
    generator = np.random.default_rng(seed)

    # Each unit has a bias, and then weights that are smaller for the older lags.
    projection_sd = 1.2 / np.sqrt(1 + np.arange(count)) / np.sqrt(np.log(count + 1.7))
    weights = generator.standard_normal((units, count + 1)) * np.append(0.8, projection_sd)
    coefficients = 0.1 * np.exp(fit.log_variance / 2) * generator.standard_normal((form.outputs, units))
    model, prior = _with_features(fit, form, np.zeros(units, dtype=int), coefficients)

    # The weights follow Θ in θ.
    free = np.append(model.free, len(model.theta) + np.arange(weights.size))
    model = replace(model, theta=np.append(model.theta, weights), free=free)
    return model, _with_fixed_precision(prior, weights.size, 0.5)


def rectified_start(records: Records, bare: LagForm) -> Start | None:
    """A Wiener model for one series that shows the size of a response but not its sign.

    Such a series has no linear part to start from. Among second-order resonances of each input, this takes the one
    whose absolute value has the strongest correlation with the series, of either sign. The result is None if that
    correlation is weak.
    """
    input_count = len(bare.input_sizes)
    form = linear_form(bare, order=3, delays=np.zeros(input_count, dtype=int), taps=4)
    features, targets = records.regression(form)
    series = targets[:, 0]

    best = None
    best_correlation = _LEAST_RECTIFIED_CORRELATION
    resonances = product(range(input_count), np.geomspace(4, 120, 16), (0.1, 0.3, 1.0), (0, 2))
    for input_index, period, damping, lag in resonances:
        pole = np.exp(2 * np.pi / period * (1j - damping))
        denominator = np.array([1, -2 * pole.real, abs(pole) ** 2])
        column = form.lags + 1 + input_index + lag * input_count

        # A banded solve applies the filter, and spares each fit the half second that scipy.signal takes to import.
        response = lapack.dtbtrs(np.tile(denominator[:, None], len(features)), features[:, column], uplo="L")[0]
        if response.std() > 0:
            correlation = abs(np.corrcoef(np.abs(response), series)[0, 1])
            if correlation > best_correlation:
                best = (denominator, column, response)
                best_correlation = correlation
    if best is None:
        return None

    denominator, column, response = best
    coefficients = np.zeros(form.width)
    coefficients[:2] = -denominator[1:]
    coefficients[column] = 1 / response.std()

    # The slopes of the output's hinges, by ridge regression.
    hidden_series = response / response.std()
    knots = np.linspace(-2.4, 2.4, _OUTPUT_HINGES)
    hinges = np.hypot(hidden_series[:, None] - knots, HINGE_WIDTH)
    slopes = np.linalg.solve(hinges.T @ hinges + np.eye(_OUTPUT_HINGES), hinges.T @ (series - hidden_series))

    theta = np.append(coefficients, slopes)
    noise = LagNoise(white=np.array([1 - best_correlation**2]), process=np.zeros(1), red=np.zeros(1), memory=0.9)
    model = LagModel(replace(form, knots=knots[None]), theta, np.arange(len(theta)), noise)
    return model, Prior(np.full(len(theta), _LINEAR_PRECISION), np.zeros(len(theta), dtype=int))


def _knots(values: Array, count: int) -> Array:
    """Equally spaced knots, (count, columns), from the 1% to the 99% quantile of each column of `values`."""
    low, high = np.quantile(values, [0.01, 0.99], axis=0)
    return np.asarray(np.linspace(low, high, count))


def _least_squares(features: Array, targets: Array) -> tuple[Array, Array]:
    """The coefficients, (features, r), under a slight ridge penalty, and the residual's variances, (r,)."""
    gram = features.T @ features
    ridge = 1e-8 * max(len(features), 1) * np.eye(len(gram))
    solution = np.linalg.solve(gram + ridge, features.T @ targets)
    return solution, np.mean((targets - features @ solution) ** 2, axis=0) + LEAST_VARIANCE


def _with_features(fit: LagFit, form: LagForm, groups: Array, coefficients: Array) -> Start:
    """`fit` in a `form` that has further features at the end of Θ, which start at `coefficients`, (r, new).

    Within each series, the new features with the same entry of `groups`, (new,), share a learned precision.
    """
    model = fit.model
    old_width = model.form.width
    series = np.arange(form.outputs)[:, None]
    old_free = model.free // old_width * form.width + model.free % old_width
    new_free = (form.width * series + np.arange(old_width, form.width)).ravel()
    theta = np.hstack([model.coefficients, coefficients]).ravel()
    extended = LagModel(form, theta, np.concatenate([old_free, new_free]), model.noise)

    # At first, a new coefficient is expected to be about as large as the innovations.
    first_group = fit.prior.group.max() + 1
    new_groups = (first_group + groups + (groups.max(initial=0) + 1) * series).ravel()
    new_precisions = np.full(len(new_groups), 1 / np.mean(model.noise.process + model.noise.white))
    prior = Prior(np.concatenate([fit.prior.precision, new_precisions]), np.concatenate([fit.prior.group, new_groups]))
    return extended, prior


def _with_fixed_precision(prior: Prior, count: int, precision: float) -> Prior:
    """`prior` with `count` further entries, whose `precision` is not learned."""
    return Prior(
        precision=np.append(prior.precision, np.full(count, precision)),
        group=np.append(prior.group, np.zeros(count, dtype=int)),
    )


def _with_projections(records: Records, form: LagForm, most: int) -> LagForm:
    """`form` with up to `most` projections s, which are the arguments of its monomials and units.

    They are the most recent lags of z and of the inputs, centred and made orthonormal by the Gram–Schmidt process.
    """
    features, _ = records.regression(form)
    centred = features - features.mean(axis=0)

    chosen: list[int] = []
    residual = centred
    for column in _most_recent_first(form):
        if len(chosen) < most and residual[:, column].std() > 1e-4:
            direction = residual[:, column] / np.linalg.norm(residual[:, column])
            residual = residual - np.outer(direction, direction @ residual)
            chosen.append(column)

    triangle = np.linalg.qr(centred[:, chosen], mode="r") / np.sqrt(len(features))
    projection = np.zeros((len(chosen), form.linear))
    projection[:, chosen] = solve_triangular(triangle, np.eye(len(chosen))).T
    projection[:, form.lags] = -projection @ features.mean(axis=0)  # the constant's column does the centring

    projected = features @ projection.T
    margin = _EXTRAPOLATION_MARGIN * np.ptp(projected, axis=0)
    limits = np.array([projected.min(axis=0) - margin, projected.max(axis=0) + margin])
    return replace(form, projection=projection, limits=limits)


def _most_recent_first(form: LagForm) -> list[int]:
    """The indices of the lags of z and of the inputs among the features, by age. An input ages from its delay on."""
    input_index, input_lag, hinge_index = form.input_terms.T
    delays = np.array([form.delay(index) for index in input_index])
    input_ages = np.where(hinge_index > 0, np.inf, input_lag - delays + 0.5)
    lag_ages = np.arange(form.lags) // form.outputs

    ages = np.concatenate([lag_ages, [np.inf], input_ages])  # an infinite age leaves out the constant and the hinges
    indices: list[int] = np.argsort(ages, kind="stable")[: np.isfinite(ages).sum()].tolist()
    return indices
