"""Simulated rigs and series, of the kinds that are met in measurements. Each gives a `Record` for any seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, cheby1, lfilter

Random = np.random.Generator


class Record(NamedTuple):
    """The first `train` rows are learned from. With `warm_up`, the rest is another record, which begins so."""

    times: np.ndarray
    values: np.ndarray  # (rows, columns)
    inputs: np.ndarray  # (rows, inputs)
    train: int
    warm_up: int = 0


def _steps(random: Random, rows: int, hold: int) -> np.ndarray:
    return np.repeat(random.uniform(-1, 1, rows), random.integers(hold // 2 + 1, 2 * hold + 1, rows))[:rows]


def _smooth(random: Random, rows: int, width: float) -> np.ndarray:
    values = gaussian_filter1d(random.standard_normal(rows), width)
    return values / values.std()


def _lag(values: np.ndarray, *times: float) -> np.ndarray:
    for pole in np.exp(-1 / np.array(times)):
        values = lfilter([0, 1 - pole], [1, -pole], values)
    return values


def _resonance(values: np.ndarray, period: float, damping: float) -> np.ndarray:
    pole = np.exp(2 * np.pi / period * (1j - damping))
    denominator = np.poly([pole, pole.conjugate()]).real
    return lfilter([0, denominator.sum()], denominator, values)


def _red(random: Random, rows: int, time: float) -> np.ndarray:
    values = _lag(random.standard_normal(rows), time)
    return values / values.std()


def _integrated(rate: Callable[[np.ndarray, Any], Any], start: Any, inputs: np.ndarray, step: float) -> np.ndarray:
    """(rows, states), by four Runge–Kutta steps in each row, under inputs that are held."""
    states, state, h = [], np.array(start, dtype=float), step / 4
    for held in inputs:
        states.append(state)
        for _ in range(4):
            a = np.array(rate(state, held))
            b = np.array(rate(state + h / 2 * a, held))
            c = np.array(rate(state + h / 2 * b, held))
            state = state + h / 6 * (a + 2 * b + 2 * c + np.array(rate(state + h * c, held)))
    return np.array(states)


def _measured(random: Random, outputs: Any, inputs: Any, noise: float, drift: float = 0.0) -> Record:
    """With white `noise` and a red `drift`, each beside the output's sd. The last 30% is to be forecast."""
    values = np.column_stack(outputs)
    rows, sd = len(values), values.std(axis=0)
    disturbance = np.column_stack([_red(random, rows, rows / 30) for _ in sd])
    values = values + sd * (noise * random.standard_normal(values.shape) + drift * disturbance)
    driven = np.column_stack(inputs) if len(inputs) else np.zeros((rows, 0))
    return Record(np.arange(float(rows)), values, driven, int(0.7 * rows))


def dead_time(random: Random) -> Record:
    u = _steps(random, 700, 10)
    return _measured(random, [_lag(np.append(np.zeros(17), u[:-17]), 9, 3)], [u], 0.05, 0.05)


def integrator(random: Random) -> Record:
    u = _steps(random, 600, 8)
    return _measured(random, [np.cumsum(_lag(u + 0.02 * random.standard_normal(600), 5))], [u], 0.01)


def heavy_noise(random: Random) -> Record:
    u = _steps(random, 800, 12)
    return _measured(random, [_resonance(u, 30, 0.2)], [u], 0.5)


def short_record(random: Random) -> Record:
    u = _steps(random, 80, 5)
    return _measured(random, [_lag(u, 4, 2) + 0.3 * u], [u], 0.08, 0.05)


def flexible_arm(random: Random) -> Record:
    u = _smooth(random, 1000, 0.8)
    y = _resonance(u, 23, 0.03) - 0.8 * _resonance(u, 9, 0.02) + 0.7 * _resonance(u, 5.5, 0.02)
    return _measured(random, [y], [u], 0.02)


def oversampled(random: Random) -> Record:
    u = _steps(random, 3000, 150)
    return _measured(random, [_lag(u, 90, 40, 15)], [u], 0.03, 0.03)


def valve(random: Random) -> Record:
    u = _steps(random, 800, 8)
    opening = np.clip(np.sign(u) * np.maximum(np.abs(u) - 0.2, 0), -0.4, 0.6)
    return _measured(random, [_resonance(opening, 20, 0.5)], [u], 0.04, 0.03)


def titration(random: Random) -> Record:
    u = _steps(random, 900, 10)
    return _measured(random, [np.tanh(4 * _lag(u, 8, 2) - 0.5)], [u], 0.03)


def power_meter(random: Random) -> Record:
    u = _steps(random, 700, 4)
    return _measured(random, [_resonance(u, 14, 0.3) ** 2], [u], 0.05)


def diode(random: Random) -> Record:
    u = _smooth(random, 2500, 1.0)
    inner = lfilter(*cheby1(3, 0.5, 0.2), u)
    return _measured(random, [lfilter(*butter(3, 0.25), np.minimum(inner, 0.3 + 0.2 * inner))], [u], 0.01)


def hysteresis(random: Random) -> Record:
    def rate(x: np.ndarray, u: float) -> list[float]:
        return [x[1], u - 0.1 * x[1] - 0.5 * x[0] - x[2], 0.5 * x[1] - 0.8 * abs(x[1]) * x[2] + 0.3 * x[1] * abs(x[2])]

    u = _smooth(random, 1500, 1.5)
    return _measured(random, [_integrated(rate, [0, 0, 0], u, 0.4)[:, 0]], [u], 0.01)


def reactor(random: Random) -> Record:
    def rate(x: np.ndarray, flow: float) -> list[float]:
        reaction = 7.2e10 * np.exp(-1e4 / x[1]) * x[0]
        cooling = 0.01 * flow * (1 - np.exp(-700 / flow)) * (350 - x[1])
        return [1 - x[0] - reaction, 350 - x[1] + 200 * reaction + cooling]

    u = 100 + 7 * _steps(random, 1200, 12)
    return _measured(random, _integrated(rate, [0.088, 441], u, 0.1).T, [u], 0.01)


def overflowing_tank(random: Random) -> Record:
    def rate(x: np.ndarray, u: float) -> list[float]:
        flow = np.sqrt(np.maximum(x, 0))
        return [u - flow[0], flow[0] - flow[1] - 10 * max(x[1] - 1.3, 0)]

    u = np.maximum(1 + 0.4 * _smooth(random, 1000, 8), 0)
    return _measured(random, [_integrated(rate, [1, 1], u, 0.1)[:, 1]], [u], 0.02)


def motor_with_friction(random: Random) -> Record:
    u = _steps(random, 900, 10)
    speed = _integrated(lambda x, u: [x[1] - 0.3 * x[0] - 0.25 * np.tanh(20 * x[0]), 2 * (u - x[1])], [0, 0], u, 0.3)
    return _measured(random, [speed[:, 0]], [u], 0.02)


def mixer(random: Random) -> Record:
    flow, feed = 1 + 0.7 * _steps(random, 700, 15), _steps(random, 700, 9)
    y = _integrated(lambda x, u: u[0] * (u[1] - x) - 0.3 * x, [0], np.column_stack([flow, feed]), 0.15)
    return _measured(random, y.T, [flow, feed], 0.04, 0.03)


def column(random: Random) -> Record:
    inputs = [_steps(random, 600, 12) for _ in range(3)]
    outputs = [
        sum(random.normal() * _lag(np.roll(u, random.integers(5)), *random.uniform(1, 15, 2)) for u in inputs)
        for _ in range(3)
    ]
    return _measured(random, outputs, inputs, 0.1, 0.15)


def many_sensors(random: Random) -> Record:
    inputs = [_smooth(random, 900, 1.5) for _ in range(4)]
    modes = np.array([_lag(random.normal(size=4) @ inputs, time) * time**0.3 for time in (1, 3, 6, 12, 30)])
    return _measured(random, random.normal(size=(6, 5)) @ modes, inputs, 0.15, 0.25)


def house(random: Random) -> Record:
    hours = np.arange(400.0)
    sun = np.maximum(np.sin(2 * np.pi * hours / 24), 0) * (1 + 0.4 * _smooth(random, 400, 10))
    outside, heater = _lag(sun, 4) + _smooth(random, 400, 30), 1.0 * (_steps(random, 400, 30) > 0)
    y = _lag(outside + 2 * heater + sun, 50) + 0.3 * _lag(heater + 0.5 * sun, 2)
    return _measured(random, [y], [outside, heater, sun], 0.01, 0.04)


def closed_loop(random: Random) -> Record:
    target, shocks = _steps(random, 800, 25), 0.03 * _red(random, 800, 3)
    y, u = np.zeros(801), np.zeros(800)
    for k in range(800):
        u[k] = 1.5 * (target[k] - y[k]) + target[k]
        y[k + 1] = 0.93 * y[k] + 0.07 * u[k - 1] + shocks[k] / 2
    return _measured(random, [y[:-1]], [u], 0.02)


def heated_rod(random: Random) -> Record:
    u, x = _steps(random, 500, 12), np.linspace(0, 1, 30)
    field = sum(np.outer(np.cos((k - 0.5) * np.pi * x), _lag(u**2, 40 / k**2)) / k for k in range(1, 7))
    return _measured(random, field, [u], 0.03)


def _season(random: Random, rows: int, period: float, harmonics: int, drift: float = 0.0) -> np.ndarray:
    k = np.arange(1, harmonics + 1)
    walks = 1 + drift * (random.standard_normal((rows, harmonics, 2)) @ [1, 1j]).cumsum(axis=0)
    phases = 2 * np.pi * (np.outer(np.arange(rows), k) / period + random.random(harmonics))
    return (walks * np.exp(1j * phases)).real @ (1 / k)


def _walk(random: Random, rows: int) -> np.ndarray:
    return random.standard_normal(rows).cumsum()


def _series(values: np.ndarray, ahead: int) -> Record:
    rows = len(values)
    return Record(np.arange(float(rows)), values.reshape(rows, -1), np.zeros((rows, 0)), rows - ahead)


def monthly_sales(random: Random) -> Record:
    level = 0.008 * np.arange(168) + 0.015 * _walk(random, 168)
    return _series(100 * np.exp(level + 0.15 * _season(random, 168, 12, 5, 0.02) + 0.03 * random.normal(size=168)), 24)


def quarterly_output(random: Random) -> Record:
    level = np.cumsum(0.015 + 0.002 * _walk(random, 88))
    return _series(np.exp(level + 0.2 * _season(random, 88, 4, 2, 0.05) + 0.04 * random.normal(size=88)), 12)


def monthly_weather(random: Random) -> Record:
    return _series(10 + 8 * _season(random, 240, 12, 1) + 2 * _red(random, 240, 1), 36)


def weak_season(random: Random) -> Record:
    return _series(0.5 * _walk(random, 200) + _season(random, 200, 12, 3) + 0.3 * random.normal(size=200), 18)


def rising_gas(random: Random) -> Record:
    level = np.cumsum(0.1 + 0.002 * _walk(random, 400)) + 0.1 * _walk(random, 400)
    return _series(300 + level + 2 * _season(random, 400, 12, 3, 0.005) + 0.2 * random.normal(size=400), 48)


def hourly_load(random: Random) -> Record:
    working = np.arange(1344) // 24 % 7 < 5
    return _series(20 + (2 + _season(random, 1344, 24, 4)) * (1 + 0.6 * working) + 0.4 * _red(random, 1344, 20), 168)


def daily_visits(random: Random) -> Record:
    mean = np.exp(3 + 0.02 * _walk(random, 300) + 0.4 * _season(random, 300, 7, 3))
    return _series(random.poisson(mean).astype(float), 28)


def weekly_cases(random: Random) -> Record:
    return _series(np.exp(2 + _season(random, 360, 52.18, 2) + 0.3 * _red(random, 360, 5)), 52)


def daily_field(random: Random) -> Record:
    x = np.linspace(0, np.pi, 60)
    weather = sum(np.outer(_red(random, 400, 12 / k), np.cos((k - 1) * x)) / k for k in range(1, 15))
    return _series(weather + np.outer(_season(random, 400, 12, 2), 0.8 * np.sin(x) ** 2), 36)


def population_cycle(random: Random) -> Record:
    y = [2.5, 2.8]
    for shock in 0.2 * random.standard_normal(128):
        y.append(shock + (0.62 + 1.25 * y[-1] - 0.43 * y[-2] if y[-2] < 3.25 else 2.25 + 1.52 * y[-1] - 1.24 * y[-2]))
    return _series(10 ** np.array(y), 14)


def blood_cells(random: Random) -> Record:
    y = list(1 + 0.1 * random.standard_normal(171))
    for _ in range(24_000):
        y.append(y[-1] + 0.1 * (0.2 * y[-171] / (1 + y[-171] ** 10) - 0.1 * y[-1]))
    return _series(np.array(y[3000::30]) + 0.003 * random.standard_normal(len(y[3000::30])), 50)


def ring_down(random: Random) -> Record:
    def rate(x: np.ndarray, _: float) -> list[float]:
        return [x[1], -x[0] - 0.5 * x[0] ** 3 - 0.02 * x[1] * abs(x[1]) - 0.005 * x[1]]

    y = _integrated(rate, [random.uniform(1, 2), 0], np.zeros(700), 0.3)[:, 0]
    return _series(y + 0.01 * random.standard_normal(700), 250)


def convection(random: Random) -> Record:
    def rate(x: np.ndarray, _: float) -> list[float]:
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 * x[2] / 3]

    y = _integrated(rate, random.normal(size=3) + [5, 5, 25], np.zeros(900), 0.07)[:, 0]
    return _series(y + 0.05 * random.standard_normal(900), 25)


def river(random: Random) -> Record:
    return _series(900 + 35 * _walk(random, 100) + 120 * random.standard_normal(100), 20)


def swell(random: Random) -> Record:
    return _series(_resonance(_resonance(random.standard_normal(700), 11, 0.05), 14, 0.1)[100:], 20)


_DRIVEN = (dead_time, integrator, heavy_noise, short_record, flexible_arm, oversampled, column, many_sensors, house)
_NONLINEAR = (valve, titration, power_meter, diode, hysteresis, reactor, overflowing_tank, motor_with_friction, mixer)
_SEASONAL = (monthly_sales, quarterly_output, monthly_weather, weak_season, rising_gas, hourly_load, daily_visits)
PLANTS: dict[str, tuple[Callable[[Random], Record], ...]] = {
    "driven, linear": (*_DRIVEN, closed_loop),
    "driven, nonlinear": (*_NONLINEAR, heated_rod),
    "seasonal": (*_SEASONAL, weekly_cases, daily_field),
    "free": (population_cycle, blood_cells, ring_down, convection, river, swell),
}
