"""How often an ODE's 95% intervals hold the truth: `python -m benchmarks.ode_intervals [SEEDS [MODEL...]]`.

SciPy makes the data. Half of the models are poorly determined by them, and each kind of noise is in both halves.
"""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import gpopinf
from benchmarks.cases import print_header, print_row
from gpopinf.runtime.threads import thread_count

SEEDS = 50
POSITIVE = {"min": 0}
Noise = Callable[[np.ndarray, np.random.Generator], dict[str, Any]]


@dataclass(frozen=True)
class Study:
    """`mean` is the column y without noise, and `truth` has each quantity that is scored."""

    equations: dict[str, Any]
    truth: dict[str, float]
    times: np.ndarray
    mean: np.ndarray
    noise: Noise


def gaussian(sd: float, share: float = 0.0) -> Noise:
    return lambda mean, rng: {"y": rng.normal(mean, sd + share * mean)}


def log_normal(sd: float) -> Noise:
    return lambda mean, rng: {"y": mean * rng.lognormal(0, sd, len(mean))}


def poisson(mean: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    return {"y": rng.poisson(mean)}


def negative_binomial(size: float) -> Noise:
    return lambda mean, rng: {"y": rng.negative_binomial(size, size / (size + mean))}


def known(*sds: float) -> Noise:
    return lambda mean, rng: {"y": rng.normal(mean, sd := np.resize(sds, len(mean))), "y_sd": sd}


def censored(sd: float, limit: float) -> Noise:
    return lambda mean, rng: {"y": [f"<{limit}" if y < limit else str(y) for y in rng.normal(mean, sd)]}


def _solved(rate: Callable[..., Any], start: Sequence[float], times: np.ndarray) -> np.ndarray:
    return solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-10).y


def decay(noise: Noise, kind: Any) -> Study:
    times = np.linspace(0.5, 12, 20)
    equations = {"equations": {"y": "-k*y"}, "parameters": "k", "initial": {"time": 0}, "noise": kind}
    truth = {"k": 0.3, "y(0)": 10, "half_life": np.log(2) / 0.3}
    return Study(equations | {"report": {"half_life": "log(2)/k"}}, truth, times, 10 * np.exp(-0.3 * times), noise)


def logistic(capacity: float, days: int, noise: Noise, kind: Any) -> Study:
    times = np.arange(1.0, days + 1)
    equations = {"equations": {"y": "r*y*(1 - y/K)"}, "parameters": {"r": POSITIVE, "K": POSITIVE}}
    equations |= {"initial": {"time": 0, "y": 5}, "noise": kind}
    mean = capacity / (1 + (capacity / 5 - 1) * np.exp(-0.3 * times))
    return Study(equations, {"r": 0.3, "K": capacity}, times, mean, noise)


def epidemic(people: float, times: np.ndarray, noise: Noise, kind: str, *, new_cases: bool) -> Study:
    times = np.append(0, times)
    s, i = _solved(lambda _, q: [-0.5 * q[0] * q[1] / people, (0.5 * q[0] / people - 0.3) * q[1]], [people, 10], times)
    equations = {
        "define": {"infections": "beta*S*I/N"},
        "equations": {"S": "-infections", "I": "infections - gamma*I"},
        "parameters": {"beta": POSITIVE, "gamma": POSITIVE},
        "constants": {"N": people},
        "initial": {"time": 0, "S": people, "I": 10},
        "observe": {"y": "increase(N - S)" if new_cases else "I"},
        "noise": kind,
    }
    return Study(equations, {"beta": 0.5, "gamma": 0.3}, times[1:], -np.diff(s) if new_cases else i[1:], noise)


def enzyme(half_saturation: float, noise: Noise, kind: Any) -> Study:
    times, top = np.linspace(0.5, 10, 16), 0.3 * (half_saturation + 5)
    equations = {"equations": {"y": "-V*y/(K + y)"}, "parameters": {"V": POSITIVE, "K": POSITIVE}}
    equations |= {"initial": {"time": 0, "y": 10}, "noise": kind}
    (mean,) = _solved(lambda _, y: -top * y / (half_saturation + y), [10], times)
    return Study(equations, {"V": top, "K": half_saturation}, times, mean, noise)


def absorption() -> Study:
    """The two rates can change places."""
    times = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16])
    equations = {"equations": {"y": "100*ka*exp(-ka*t)/V - ke*y"}, "initial": {"time": 0, "y": 0}}
    equations["parameters"] = dict.fromkeys(["ka", "ke", "V"], POSITIVE)
    mean = 100 * 0.25 / (4 * 0.75) * (np.exp(-0.25 * times) - np.exp(-times))
    return Study(equations, {"ka": 0.25, "ke": 1.0, "V": 4}, times, mean, gaussian(0.15))


def threshold() -> Study:
    times, crossing = np.linspace(0.5, 15, 24), np.log(10 / 4) / 0.5
    equations = {"equations": {"y": "-(slow + (fast - slow)*step(y - level))*y"}, "initial": {"time": 0, "y": 10}}
    equations["parameters"] = dict.fromkeys(["fast", "slow", "level"], POSITIVE)
    mean = np.where(times < crossing, 10 * np.exp(-0.5 * times), 4 * np.exp(-0.1 * (times - crossing)))
    return Study(equations, {"fast": 0.5, "slow": 0.1, "level": 4}, times, mean, gaussian(0.08))


_KNOWN = {"y": {"sd": "y_sd"}}
WELL_DETERMINED: dict[str, Callable[[], Study]] = {
    "Decay, log-normal": lambda: decay(log_normal(0.5), "log-normal"),
    "Decay, known errors": lambda: decay(known(0.1, 1.0), _KNOWN),
    "Decay, below a limit": lambda: decay(censored(0.3, 0.8), "auto"),
    "Logistic, proportional": lambda: logistic(200, 25, gaussian(0, 0.08), "auto"),
    "Threshold, constant": threshold,
    "SIR, Poisson": lambda: epidemic(5e3, np.arange(3.0, 61, 3), poisson, "poisson", new_cases=False),
    "SIR, negative-binomial weekly cases": lambda: epidemic(
        5e4, np.arange(7.0, 99, 7), negative_binomial(10), "negative-binomial", new_cases=True
    ),
}
POORLY_DETERMINED: dict[str, Callable[[], Study]] = {
    "Early logistic, proportional": lambda: logistic(2e4, 12, gaussian(0, 0.08), "auto"),
    "Early logistic, log-normal": lambda: logistic(500, 12, log_normal(0.2), "log-normal"),
    "Early logistic, negative-binomial": lambda: logistic(1e3, 15, negative_binomial(15), "negative-binomial"),
    "Early SIR, Poisson": lambda: epidemic(1e6, np.arange(1.0, 19), poisson, "poisson", new_cases=False),
    "Unsaturated enzyme, known errors": lambda: enzyme(60, known(0.1, 0.4), _KNOWN),
    "Unsaturated enzyme, below a limit": lambda: enzyme(40, censored(0.25, 1.0), "auto"),
    "Absorption, two optima": absorption,
}
STUDIES = WELL_DETERMINED | POORLY_DETERMINED


def trial(name: str, seed: int) -> tuple[float, float, float, float]:
    """The shares of the intervals that hold the truth and that are open, that of the band that holds it; CPU time."""
    study, began = STUDIES[name](), time.process_time()
    data = {"time": study.times} | study.noise(study.mean, np.random.default_rng([seed, list(STUDIES).index(name)]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpopinf.ModelWarning)
        model = gpopinf.estimate(data, study.equations)
        summary, band = gpopinf.summary(model), gpopinf.predict(model, study.times)
    table = summary["parameters"] | summary["initial_states"] | summary["derived"]
    lower, upper = np.array([[table[key][end] for key in study.truth] for end in ("lower", "upper")], dtype=float)
    truth = np.array(list(study.truth.values()))
    held, within = (
        ~(truth < lower) & ~(truth > upper),
        (band["y_lower"] <= study.mean) & (study.mean <= band["y_upper"]),
    )
    return held.mean(), np.isnan(lower + upper).mean(), float(within.mean()), time.process_time() - began


def ode_intervals(seeds: int = SEEDS, words: Sequence[str] = ()) -> None:
    """For the models whose names hold one of `words`, or for all."""
    names = [name for name in STUDIES if not words or any(word in name for word in words)]
    print_header(
        f"ODE intervals, {seeds} seeds", "Model", "determined", "intervals that hold", "open", "band holds", "CPU s"
    )
    rows = []
    with ProcessPoolExecutor(thread_count(), mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in names:
            rows.append(np.mean(list(pool.map(trial, [name] * seeds, range(seeds))), axis=0))
            *shares, seconds = rows[-1]
            print_row(name, "well" if name in WELL_DETERMINED else "poorly", *(f"{x:.1%}" for x in shares), seconds)
    *shares, seconds = np.mean(rows, axis=0)
    print_row("All", "", *(f"{x:.1%}" for x in shares), seconds)


if __name__ == "__main__":
    ode_intervals(int(sys.argv[1]) if len(sys.argv) > 1 else SEEDS, sys.argv[2:])
