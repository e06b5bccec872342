"""Each kind of noise, against SciPy's own distributions and closed forms."""

import numpy as np
import pytest
from helpers import DECAY, SHARED, needs_shared
from scipy import stats
from scipy.optimize import brentq, curve_fit, minimize

import gpopinf

TIMES = np.arange(1.0, 25)
MEAN = 200 * np.exp(-0.2 * TIMES)
FROM_ZERO = DECAY | {"initial": {"time": 0}}
ARRIVALS = {"equations": {"C": "rate"}, "parameters": "rate", "initial": {"time": 0, "C": 0}, "noise": "poisson"}


def fitted(data, equations, times=TIMES):
    return gpopinf.summary(gpopinf.estimate({"t": times} | data, equations))


def limits(entry):
    return entry["lower"], entry["upper"]


def test_log_normal_noise_is_a_regression_on_logarithms():
    y = MEAN * np.random.default_rng(0).lognormal(0, 0.7, len(TIMES))
    line, found = stats.linregress(TIMES, np.log(y)), fitted({"y": y}, FROM_ZERO | {"noise": "lognormal"})
    assert limits(found["parameters"]["k"]) == pytest.approx(
        stats.t.interval(0.95, 22, -line.slope, line.stderr), rel=2e-3
    )
    start = np.exp(stats.t.interval(0.95, 22, line.intercept, line.intercept_stderr))
    assert limits(found["initial_states"]["y(0)"]) == pytest.approx(start, rel=5e-3)


def test_known_errors_are_the_weights():
    sd = np.resize([0.5, 8.0], len(TIMES))
    y = np.random.default_rng(0).normal(MEAN, sd)
    (k, _), covariance = curve_fit(lambda t, k, a: a * np.exp(-k * t), TIMES, y, [0.2, 200], sd, absolute_sigma=True)
    found = fitted({"y": y, "error": sd}, FROM_ZERO | {"noise": {"y": {"sd": "error"}}})["parameters"]["k"]
    assert limits(found) == pytest.approx(stats.norm.interval(0.95, k, np.sqrt(covariance[0, 0])), rel=2e-4)
    with pytest.warns(gpopinf.ModelWarning, match="as its stated errors allow"):
        fitted({"y": y, "error": sd / 4}, FROM_ZERO | {"noise": {"y": {"sd": "error"}}})
    with pytest.warns(gpopinf.ModelWarning, match=r"add `noise: \{y: \{sd: y_sd\}\}`"):
        fitted({"y": y, "y_sd": sd}, FROM_ZERO)


@pytest.mark.parametrize("cumulated", [False, True])
def test_counts_in_uneven_intervals(cumulated):
    times = np.cumsum(np.resize([1.0, 3.0], 12))
    counts = np.random.default_rng(0).poisson(0.8 * np.diff(times, prepend=0))
    change = {"cumulated": "n", "observe": {"n": "C"}} if cumulated else {"observe": {"n": "increase(C)"}}
    model = gpopinf.estimate({"t": times, "n": np.cumsum(counts) if cumulated else counts}, ARRIVALS | change)
    best = counts.sum() / times[-1]

    def excess(rate):
        return 2 * np.diff(stats.poisson.logpmf(counts.sum(), times[-1] * np.array([rate, best])))[0] - stats.chi2.ppf(
            0.95, 1
        )

    expected = brentq(excess, 0.01, best), brentq(excess, best, 10)
    assert limits(gpopinf.summary(model)["parameters"]["rate"]) == pytest.approx(expected, rel=0.01)
    if not cumulated:
        assert gpopinf.predict(model, [1.0, 4.0, 30.0])["n"].values == pytest.approx(
            best * np.array([1, 3, 3]), rel=0.05
        )


def test_no_counts_at_all_still_limit_the_rate():
    equations = ARRIVALS | {"parameters": {"rate": {"min": 0}}, "observe": {"n": "increase(C)"}}
    with pytest.warns(gpopinf.ModelWarning, match="rate ended on a bound"):
        rate = fitted({"n": np.zeros(len(TIMES))}, equations)
    assert limits(rate["parameters"]["rate"]) == pytest.approx((0, stats.chi2.ppf(0.95, 1) / 2 / TIMES[-1]), rel=0.05)


def test_a_running_total_is_pointed_out():
    total = np.cumsum(np.random.default_rng(0).poisson(30, len(TIMES)))
    with pytest.warns(gpopinf.ModelWarning) as caught:
        fitted({"C": total}, ARRIVALS | {"noise": "auto"})
    assert any("add `cumulated: [C]`" in str(each.message) for each in caught)


def test_negative_binomial_counts():
    y = np.random.default_rng(0).negative_binomial(5, 5 / (5 + MEAN))
    found = fitted({"y": y}, FROM_ZERO | {"noise": "negative-binomial"})

    def cost(x):
        return -stats.nbinom.logpmf(y, np.exp(x[2]), 1 / (1 + np.exp(x[1] - x[0] * TIMES - x[2]))).sum()

    k, _, log_size = minimize(cost, [0.2, 5, 1.5], method="Nelder-Mead").x
    assert found["parameters"]["k"]["mean"] == pytest.approx(k, rel=0.01)
    assert found["noise"]["y"]["size"]["mean"] == pytest.approx(np.exp(log_size), rel=0.25)
    with pytest.warns(gpopinf.ModelWarning, match="try `noise: negative-binomial`"):
        fitted({"y": y}, FROM_ZERO | {"noise": "poisson"})


@pytest.mark.parametrize(("mark", "limit"), [("<", 20), (">", 70)])
def test_values_beyond_a_limit(mark, limit):
    y = np.random.default_rng(0).normal(MEAN, 6)
    beyond = y < limit if mark == "<" else y > limit

    def cost(x):
        noise = stats.norm(x[1] * np.exp(-x[0] * TIMES), x[2])
        return -np.where(beyond, noise.logcdf(limit) if mark == "<" else noise.logsf(limit), noise.logpdf(y)).sum()

    found = fitted({"y": np.where(beyond, f"{mark}{limit}", y.astype(str))}, FROM_ZERO | {"noise": "constant"})
    k = found["parameters"]["k"]
    assert k["mean"] == pytest.approx(minimize(cost, [0.2, 200, 6], method="Nelder-Mead").x[0], abs=0.2 * k["sd"])


@pytest.mark.parametrize(
    ("y", "change", "message"),
    [
        (MEAN, {"noise": "poisson"}, "needs counts"),
        (MEAN - 10, {"noise": "log-normal"}, "at 15, but `noise: log-normal` needs positive"),
        (MEAN, {"noise": {"y": {"sd": "error"}}}, "no column 'error'"),
        (MEAN, {"noise": {"z": "poisson"}}, "'z' is not an observed column"),
        (MEAN.round(), {"noise": "poisson", "cumulated": "y"}, "cannot fall"),
        (MEAN, {"observe": {"y": "increase(y)"}}, "nothing has increased yet"),
        (np.where(MEAN < 5, "BLQ", MEAN.astype(str)), {}, "'BLQ'.*does not say what the limit is"),
    ],
)
def test_values_that_the_noise_cannot_give(y, change, message):
    with pytest.raises(gpopinf.InputError, match=message):
        fitted({"y": y}, DECAY | change)


@needs_shared
def test_published_estimates_with_their_own_noise():
    from benchmarks.public import PUBLISHED_NOISE

    lynx, influenza = (
        gpopinf.summary(gpopinf.estimate(SHARED / "data" / "ode" / file, spec))["parameters"]
        for file, spec in PUBLISHED_NOISE.values()
    )
    published, sd = np.array([[0.545, 0.028, 0.803, 0.024], [0.064, 0.004, 0.092, 0.004]])
    assert (np.abs([entry["mean"] for entry in lynx.values()] - published) < sd / 3).all()
    assert limits(influenza["beta"]) == pytest.approx((1.64, 1.85), abs=0.05)
    assert limits(influenza["gamma"]) == pytest.approx((0.45, 0.64), abs=0.045)
