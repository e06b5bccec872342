"""Random forecasting problems that mix the conditions under which bands fail. One seed gives one problem."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.plants import PLANTS, Random, Record
from benchmarks.records import MEASURED, measured_records
from benchmarks.skill_systems import SYSTEMS, TIMES, truth_of

Table = dict[str, np.ndarray]
_THIN, _DIRTY, _BLANK = 0.2, 0.2, 0.3  # the chances of 80% missing, of outliers, and of a gap in the inputs
_MOST_ROWS = 700  # of a record


class Question(NamedTuple):
    condition: str
    times: np.ndarray
    truth: np.ndarray  # (times, columns)
    arguments: dict[str, Any]  # of `predict`
    later: Table | None = None  # for `update`


class Problem(NamedTuple):
    name: str
    measured: bool  # whether the truth is itself a measurement
    flaws: list[str]  # of the data
    data: Table
    inputs: Table | None
    climate: np.ndarray  # (rows, columns), the training rows before they were spoiled
    questions: list[Question]


def table(times: np.ndarray, values: np.ndarray, prefix: str = "y") -> Table:
    """A few columns, or one field."""
    if values.shape[1] > 8:
        return {"time": times, f"{prefix}0": values}
    return {"time": times} | {f"{prefix}{k}": column for k, column in enumerate(values.T)}


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.std(axis=0) if values.shape[1] <= 8 else np.sqrt(values.var(axis=0).mean()))


def _problem(random: Random, name: str, record: Record, noise: float | None) -> Problem:
    """The rest of the record, as it is and after an update with its first part. A `noise` of None adds none."""
    times, truth, inputs, train, _ = record
    size = _sizes(truth[:train])
    values = truth + (noise or 0) * size * random.standard_normal(truth.shape)
    flaws = [flaw for flaw, chance in (("80% missing", _THIN), ("outliers", _DIRTY)) if random.random() < chance]
    if "outliers" in flaws:
        values = values + 3 * size * random.standard_normal(truth.shape) * (random.random(truth.shape) < 0.02)
    if "80% missing" in flaws:
        values = np.where(random.random(truth.shape) < 0.8, np.nan, values)
    cut = train + int(random.uniform(0.3, 0.6) * (len(times) - train))
    questions = [Question("onwards", times[train:], truth[train:], {})]
    if np.isfinite(values[train:cut]).any(axis=1).sum() >= 3:
        later = table(times[train:cut], values[train:cut])
        questions.append(Question("after an update", times[cut:], truth[cut:], {}, later))
    driven = table(times, inputs, "u") if inputs.size else None
    data = table(times[:train], values[:train])
    return Problem(name, noise is None, flaws, data, driven, truth[:train], questions)


def _noise(random: Random) -> float:
    return float(random.choice([0, 0.02, 0.05, 0.1]))


def _solved(rate: Callable[..., Any], start: Any, times: np.ndarray, step: float = np.inf) -> np.ndarray:
    return np.asarray(solve_ivp(rate, times[[0, -1]], start, t_eval=times, rtol=1e-8, atol=1e-9, max_step=step).y.T)


# Each has rates for a coefficient near one, the corners of a box of starts, and a span.
_FLOWS: dict[str, tuple[Callable[[np.ndarray, float], Any], Any, Any, float]] = {
    "pendulum": (lambda y, a: [y[1], -a * np.sin(y[0]) - 0.03 * y[1]], [-2.2, -0.6], [2.2, 0.6], 28),
    "van der Pol": (lambda y, a: [y[1], a * (1 - y[0] ** 2) * y[1] - y[0]], [-2.5, -2], [2.5, 2], 24),
    "predators": (lambda y, a: [y[0] * (a - y[1]), y[1] * (y[0] - 1)], [0.4, 0.4], [2.2, 2.2], 24),
    "saturating predators": (
        lambda y, a: [y[0] * (1 - y[0] / 4 - y[1] / (1 + y[0])), y[1] * (y[0] / (1 + y[0]) - 0.4 * a)],
        [0.5, 0.5],
        [3, 2.5],
        55,
    ),
    "double well": (lambda y, a: [y[1], y[0] - a * y[0] ** 3 - 0.08 * y[1]], [-1.8, -0.8], [1.8, 0.8], 26),
    "Brusselator": (
        lambda y, a: [1 - 3.6 * y[0] + y[0] ** 2 * y[1], 2.6 * y[0] - a * y[0] ** 2 * y[1]],
        0.5,
        [3, 3],
        22,
    ),
    "spiral": (lambda y, a: [-0.1 * y[0] + a * y[1], -y[0] - 0.05 * y[1], y[0] - 0.3 * y[2]], -1, [1, 1, 1], 20),
    "rigid body": (lambda y, a: [y[1] * y[2], -y[0] * y[2], -0.5 * a * y[0] * y[1]], 0.2, [1, 1, 1], 28),
    "epidemic": (lambda y, a: [0.05 * (1 - y[0]) - a * y[0] * y[1], (a * y[0] - 0.25) * y[1]], 0.02, [1, 0.3], 60),
    "Rössler": (
        lambda y, a: [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 4 * a)],
        [-5, -5, 0],
        [5, 5, 1],
        28,
    ),
}


def _flow(random: Random) -> Problem:
    """An ODE's states, or a field that they span; also from a second start."""
    rate, low, high, span = _FLOWS[name := str(random.choice(list(_FLOWS)))]
    a, times = random.uniform(0.8, 1.2), np.linspace(0, 1.5 * span, 3 * random.integers(40, 80))
    own, other = (_solved(lambda _, y: rate(y, a), random.uniform(low, high), times) for _ in range(2))
    if random.random() < 0.3:
        waves = np.outer(np.arange(1, 1 + len(high)), np.linspace(0, 4, 24)) + random.uniform(0, 6, (len(high), 1))
        shapes = np.sin(waves) / own.std(axis=0)[:, None]
        own, other = own @ shapes, other @ shapes
    problem = _problem(random, name, Record(times, own, np.zeros((len(times), 0)), 2 * len(times) // 3), _noise(random))
    rows = slice(1, len(times) // 3)
    problem.questions.append(Question("a new start", times[rows], other[rows], {"start": table(times[:1], other[:1])}))
    return problem


# Each has rates for an input within about ±1, and how many of its states are seen.
_DRIVEN: dict[str, tuple[Callable[[np.ndarray, float], Any], int, int]] = {
    "lags": (lambda y, u: [(y[1] - y[0]) / 6, (u - y[1]) / 3], 2, 1),
    "resonance": (lambda y, u: [y[1], 0.2 * (u - y[0]) - 0.15 * y[1]], 2, 1),
    "hardening spring": (lambda y, u: [y[1], 0.15 * (u - y[0] - y[0] ** 3) - 0.2 * y[1]], 2, 2),
    "two tanks": (lambda y, u: 0.2 * (np.append(np.sqrt(1 + y[1]), 1 + 0.5 * u) - np.sqrt(1 + y)), 2, 1),
    "radiating plate": (lambda y, u: [0.2 * (u - y[0]) - 0.1 * ((1 + 0.3 * y[0]) ** 4 - 1), (y[0] - y[1]) / 9], 2, 2),
    "saturating motor": (lambda y, u: [(y[1] - y[0]) / 7, (np.tanh(1.5 * u) - y[1]) / 2], 2, 1),
    "mixer": (lambda y, u: [0.15 * (1.5 + u) * (1 - y[0]) - 0.1 * y[0]], 1, 1),
}


def _schedule(random: Random, times: np.ndarray, kind: int, size: float) -> np.ndarray:
    """Random steps, a square wave, or two tones."""
    period, phase = np.exp(random.uniform(np.log(15), np.log(90))), random.uniform(0, 6)
    if kind == 0:
        return size * random.uniform(-1, 1, len(times))[(times / (period / 4)).astype(int)]
    wave = np.sin(2 * np.pi * times / period + phase)
    return np.asarray(size * (0.8 * np.sign(wave) if kind == 1 else 0.7 * wave + 0.4 * np.sin(15 * times / period)))


def _plant(random: Random) -> Problem:
    """Also under another kind and size of input, and across a gap in the input's record."""
    rate, states, seen = _DRIVEN[name := str(random.choice(list(_DRIVEN)))]
    times, train, (first, second, _) = np.arange(360.0), 240, random.permutation(3)
    own = _schedule(random, times, first, 1.0)
    other = np.where(times < train, own, _schedule(random, times, second, random.uniform(0.6, 1.3)))

    def response(u: np.ndarray) -> np.ndarray:
        return _solved(lambda t, y: rate(y, np.interp(t, times, u)), np.zeros(states), times, 1.0)[:, :seen]

    truth = response(own)
    problem = _problem(random, name, Record(times, truth, own[:, None], train), _noise(random))
    plan = {"inputs": table(times, other[:, None], "u")}
    problem.questions.append(Question("new inputs", times[train:], response(other)[train:], plan))
    if random.random() < _BLANK:
        blank = np.where(np.abs(times - random.uniform(275, 320)) < random.uniform(10, 30), np.nan, own)
        plan = {"inputs": table(times, blank[:, None], "u")}
        problem.questions.append(Question("a gap in the inputs", times[train:], truth[train:], plan))
    return problem


def _system(random: Random) -> Problem:
    names = [(kind, name) for kind, members in SYSTEMS.items() for name in members]
    kind, name = names[random.integers(len(names))]
    rows = np.array([0, *np.sort(1 + random.choice(199, 129, replace=False)), *range(201, len(TIMES))])
    record = Record(TIMES[rows], truth_of(kind, name)[rows], np.zeros((len(rows), 0)), 130)
    return _problem(random, name, record, _noise(random))


def _excerpt(random: Random, name: str, record: Record) -> Problem:
    """A stretch from anywhere in the record, of which the last fifth or so is forecast."""
    total = record.train if record.warm_up else len(record.times)
    count = int(min(total, _MOST_ROWS) * random.uniform(0.8, 1))
    rows = slice(first := random.integers(total - count + 1), first + count)
    train = int(count * random.uniform(0.75, 0.88))
    return _problem(random, name, Record(*(each[rows] for each in record[:3]), train), None)


def _rig(random: Random) -> Problem:
    plants = [plant for kind in PLANTS.values() for plant in kind]
    plant = plants[random.integers(len(plants))]
    return _excerpt(random, plant.__name__, plant(random))


@cache
def _records() -> list[tuple[str, Record]]:
    return [(name, record) for name, _, record in measured_records() if name[-2:] not in ("-1", "-2")]


def _measured(random: Random) -> Problem:
    return _excerpt(random, *_records()[random.integers(len(_records()))])


def problem_of(seed: int) -> tuple[str, Problem]:
    """Its source, and the problem. Simulated rigs stand in if the measured records are absent."""
    sources = [_flow, _plant, _system, _rig, _measured if MEASURED.exists() else _rig]
    source = sources[seed % len(sources)]
    return source.__name__[1:], source(np.random.default_rng(seed))
