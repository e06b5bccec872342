"""`--band measurement` holds new measurements, which the band of the true state does not."""

import numpy as np
import pytest
from helpers import SIR, allow_warnings, epidemic, uneven, waves

import gpopinf

DAYS = np.linspace(1, 30, 120)


def check(model, times, name, measured, **case):
    def coverage(band):
        forecast = gpopinf.predict(model, times, band=band, **case)
        return np.mean((forecast[f"{name}_lower"].values <= measured) & (measured <= forecast[f"{name}_upper"].values))

    assert coverage("state") < 0.8 and 0.9 < coverage("measurement") < 0.985


def test_a_field():
    model, times = gpopinf.fit(waves(uneven(80, 15), noise=0.2)), np.linspace(1, 16, 30)
    check(model, times, "p", waves(times, noise=0.2, seed=1)["p"].values)


@allow_warnings("misses its own training data")
def test_the_papers_method_adds_the_noise_to_its_own_band():
    model = gpopinf.fit(waves(uneven(80, 15), noise=0.2), method="paper", rank=4, operators="cA")
    state, measurement = (gpopinf.predict(model, [5.0], band=band) for band in ("state", "measurement"))
    squares = [float(((each["p_upper"] - each["p"]) ** 2).mean()) for each in (state, measurement)]
    assert np.sqrt(squares[1] - squares[0]) == pytest.approx(1.96 * 0.2 * 300, rel=0.1)


def test_a_parameter_study():
    def run(rate, count=1):
        return np.exp(-rate * times) + 0.03 * generator.standard_normal((count, len(times)))

    times, rates, generator = np.linspace(0, 5, 40), np.linspace(0.3, 0.8, 6), np.random.default_rng(0)
    model = gpopinf.fit([{"time": times, "y": run(rate)[0]} for rate in rates], parameters={"rate": rates})
    check(model, times, "y", run(0.55, 20), parameters={"rate": 0.55})


@pytest.mark.parametrize("kind", ["auto", "log-normal", "poisson"])
def test_an_ode(kind):
    def measured(seed):
        clean, generator = epidemic(DAYS)["I"], np.random.default_rng(seed)
        return generator.poisson(clean) if kind == "poisson" else clean * np.exp(0.1 * generator.standard_normal(120))

    model = gpopinf.estimate({"time": DAYS, "I": measured(0)}, SIR | {"noise": kind})
    check(model, DAYS, "I", np.array([measured(seed) for seed in range(1, 9)]))
