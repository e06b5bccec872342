"""Systems of five kinds, each solved at 301 even times in [0, 1.5]. The last third is for forecasting."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

TIMES = np.linspace(0, 1.5, 301)
_T, _X = TIMES[:, None], np.linspace(0, 2 * np.pi, 48, endpoint=False)


def _d(u: np.ndarray, order: int = 1) -> np.ndarray:
    return np.fft.irfft((1j * np.arange(25)) ** order * np.fft.rfft(u))


def _solve(rate: Callable[[np.ndarray], Any], start: Any, span: float, skip: float = 0.0) -> np.ndarray:
    """(301, states), with `span` units of the system's own time in [0, 1], after `skip` of them."""
    times = skip + span * TIMES
    return solve_ivp(lambda _, y: rate(y), (0, times[-1]), start, "LSODA", times, rtol=1e-8, atol=1e-10).y.T


def _pair(rates: Callable[[np.ndarray, np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda y: np.concatenate(rates(*np.split(y, 2)))


def _van_der_pol(mu: float, start: Any, span: float, skip: float = 0.0) -> np.ndarray:
    return _solve(lambda y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]], start, span, skip)


def _lorenz(span: float) -> np.ndarray:
    return _solve(
        lambda y: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 * y[2] / 3], [1, 2, 9], span, 9
    )


def _rossler(span: float, skip: float) -> np.ndarray:
    return _solve(lambda y: [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 5.7)], [5, 0, 0], span, skip)


def _selkov(y: np.ndarray) -> list[float]:
    flux = (0.08 + y[0] ** 2) * y[1]
    return [flux - y[0], 0.6 - flux]


def _ginzburg_landau(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = a**2 + b**2
    return a + 0.3 * _d(a, 2) - size * (a - 1.5 * b), b + 0.3 * _d(b, 2) - size * (b + 1.5 * a)


def _hopf_wake() -> np.ndarray:
    """A mean-field model of vortex shedding, with a second harmonic that follows the first."""

    def rate(y: np.ndarray) -> list[float]:
        return [(0.15 - y[2]) * y[0] - y[1], y[0] + (0.15 - y[2]) * y[1], y[0] ** 2 + y[1] ** 2 - y[2]]

    a, b, shift = _solve(rate, [0.02, 0, 0], 32).T[:, :, None]
    wave = (a + 1j * b) * np.exp(2j * _X)
    return (wave + 0.8 * wave**2).real * np.sin(_X / 2) + shift * np.cos(_X)


def _chain() -> np.ndarray:
    """Four masses on springs between two walls."""
    stiffness = np.diag([2.0, 2.5, 2.5, 2]) - np.diag([1, 1.5, 1], 1) - np.diag([1, 1.5, 1], -1)
    return _solve(_pair(lambda x, v: (v, -stiffness @ x - 0.02 * v)), [1, 0, 0, 0, 0, 0, 0.3, 0], 35)


def _filtered_noise(poles: list[complex], columns: int) -> np.ndarray:
    noise = np.random.default_rng(len(poles)).standard_normal((800, columns))
    return lfilter([1], np.poly(poles).real, noise, axis=0)[-len(TIMES) :]


SYSTEMS: dict[str, dict[str, Callable[[], np.ndarray]]] = {
    "Oscillating": {
        "Van der Pol": lambda: _van_der_pol(2, [2, 0], 30, 20),
        "Lotka–Volterra": lambda: _solve(lambda y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1.2)], [2.5, 0.6], 24),
        "Pendulum": lambda: _solve(lambda y: [y[1], -np.sin(y[0]) - 0.04 * y[1]], [2, 0], 36),
        "Two tones, squared": lambda: (lambda u: u + 0.25 * u**2)(
            np.sin(_X - 21 * _T) + 0.7 * np.cos(2 * _X + 34 * _T)
        ),
        "Shallow water": lambda: _solve(
            _pair(lambda h, v: (-_d(h * v), 0.02 * _d(v, 2) - v * _d(v) - _d(h))),
            np.append(1 + 0.05 * np.exp(np.cos(_X)), 0 * _X),
            18,
        )[:, :48],
        "Korteweg–de Vries": lambda: _solve(lambda u: -u * _d(u) - 0.05 * _d(u, 3), 1 + 0.15 * np.cos(_X), 22),
        "Selkov": lambda: _solve(_selkov, [1, 1], 45, 20),
        "Rayleigh": lambda: _solve(lambda y: [y[1], 1.2 * (y[1] - y[1] ** 3 / 3) - y[0]], [1, 0], 28, 15),
        "Repressilator": lambda: _solve(lambda y: 12 / (1 + np.roll(y, 1) ** 3) - y, [1, 2, 3], 18, 10),
        "Rigid body": lambda: _solve(lambda y: [y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]], [0, 1, 1], 26),
        "Kepler": lambda: _solve(_pair(lambda x, v: (v, -x / np.hypot(*x) ** 3)), [0.6, 0, 0, 1.5], 20),
        "Modulated wave": lambda: np.cos(_X - 40 * _T) * (1 + 0.5 * np.sin(9 * _T)),
    },
    "Transient": {
        "Diffusion": lambda: _solve(lambda u: _d(u, 2), np.exp(2 * np.cos(_X)) + np.sin(3 * _X), 1.2),
        "Burgers": lambda: _solve(lambda u: 0.12 * _d(u, 2) - u * _d(u), np.sin(_X) + 0.3 * np.cos(2 * _X), 4),
        "Hopf wake": _hopf_wake,
        "Epidemic": lambda: _solve(lambda y: [-y[0] * y[1], (y[0] - 0.3) * y[1], 0.3 * y[1]], [0.99, 0.01, 0], 13),
        "Allen–Cahn": lambda: _solve(lambda u: 0.05 * _d(u, 2) + u - u**3, 0.2 * np.sin(_X) + 0.1 * np.cos(3 * _X), 3),
        "Van der Pol, starting": lambda: _van_der_pol(0.35, [0.1, 0], 28),
        "Logistic": lambda: 1 / (1 + np.exp(-7 * (_T - 0.6))),
        "Two reactions": lambda: _solve(lambda y: [-y[0], y[0] - 0.6 * y[1] ** 2, 0.6 * y[1] ** 2], [1, 0, 0], 4),
        "Heated ring": lambda: _solve(lambda u: 0.3 * (_d(u, 2) - u) + np.exp(np.cos(_X - 2)), np.sin(2 * _X), 3),
        "Ginzburg–Landau": lambda: _solve(
            _pair(_ginzburg_landau), np.append(0.1 * np.cos(_X) + 0.02, 0.1 * np.sin(_X)), 18
        )[:, :48],
        "Competition": lambda: _solve(lambda y: [1, 0.8] * y * (1 - y - [1.3, 0.6] * y[::-1]), [0.3, 0.02], 14),
        "Cubic spiral": lambda: _solve(lambda y: np.array([[-0.1, 2], [-2, -0.1]]) @ y**3, [1.3, 0], 12),
    },
    "Transport": {
        "Pulse on a ring": lambda: np.exp(6 * np.cos(_X - 17 * _T) - 6),
        "Advection–diffusion": lambda: _solve(lambda u: 0.015 * _d(u, 2) - _d(u), np.exp(3 * np.cos(_X)), 14),
        "Dispersive packet": lambda: sum(
            np.exp(-((k - 4) ** 2) / 3) * np.cos(k * _X - 14 * np.sqrt(k) * _T) for k in range(1, 8)
        ),
        "Crossing pulses": lambda: np.exp(2 * np.cos(_X - 15 * _T)) + 0.6 * np.exp(2 * np.cos(_X + 23.3 * _T)),
        "Steepening wave": lambda: _solve(lambda u: 0.03 * _d(u, 2) - u * _d(u), 2 + 0.2 * np.sin(_X), 10),
        "Fisher front": lambda: _solve(lambda u: 0.02 * _d(u, 2) + u * (1 - u), np.exp(8 * np.cos(_X) - 8), 7),
        "Square wave": lambda: np.tanh(3 * np.sin(_X - 14 * _T)),
        "Drifting blob": lambda: np.exp(-((_X - 1 - 2.5 * _T) ** 2) / 0.8),
        "Sloshing": lambda: np.exp(-((_X - 3 - 1.2 * np.sin(23 * _T)) ** 2) / 0.7),
        "Spreading blob": lambda: np.exp(-((_X - 3) ** 2) / (0.2 + 2 * _T)) / np.sqrt(0.2 + 2 * _T),
        "Growing and fading waves": lambda: (
            np.exp(0.6 * _T) * np.cos(2 * _X - 25 * _T) + np.exp(-_T) * np.cos(_X + 11 * _T)
        ),
    },
    "Hidden states": {
        "One ringing sensor": lambda: np.exp(-0.9 * _T) * np.cos(31 * _T + 1),
        "Beats on a trend": lambda: np.sin(38 * _T) + 0.7 * np.sin(47 * _T + 2) + 1.5 * _T,
        "Plucked string": lambda: sum(
            np.sin(0.9 * k) / k**2 * np.sin(k * _X / 2) * np.cos(13 * k * _T) * np.exp(-0.2 * k * _T)
            for k in range(1, 7)
        ),
        "One mass of four": lambda: _chain()[:, :1],
        "Neuron's voltage": lambda: _solve(
            lambda y: [3 * (y[0] - y[0] ** 3 / 3 + y[1]), (0.2 - y[0] - 0.2 * y[1]) / 3], [-1, 1], 37
        )[:, :1],
        "Duffing's position": lambda: _solve(lambda y: [y[1], -y[0] - 0.4 * y[0] ** 3 - 0.05 * y[1]], [1.2, 0], 28)[
            :, :1
        ],
        "Standing waves": lambda: np.sin(_X) * np.cos(19 * _T) + 0.4 * np.sin(3 * _X) * np.sin(51 * _T) * np.exp(-_T),
        "Prey alone": lambda: _solve(lambda y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1)], [2.4, 1], 27)[:, :1],
        "Relaxation oscillator": lambda: _van_der_pol(3, [2, 0], 33, 10)[:, :1],
        "Pendulum's angle": lambda: _solve(lambda y: [y[1], -np.sin(y[0]) - 0.08 * y[1]], [2.3, 0], 30)[:, :1],
        "Infected alone": lambda: _solve(lambda y: [-y[0] * y[1], (y[0] - 0.3) * y[1]], [0.99, 0.01], 14)[:, 1:],
        "Three tones": lambda: np.sin(17 * _T) + 0.6 * np.sin(41 * _T + 1) + 0.4 * np.sin(66 * _T + 2),
        "Step response": lambda: 1 - np.exp(-2 * _T) * np.cos(24 * _T),
        "Oscillation's onset": lambda: _van_der_pol(0.4, [0.1, 0], 30)[:, :1],
        "Seasons on a parabola": lambda: _T**2 + 0.4 * np.sin(44 * _T) + 0.15 * np.sin(88 * _T + 1),
        "Chirp": lambda: np.sin(20 * _T + 9 * _T**2),
    },
    "Chaotic or random": {
        "Lorenz": lambda: _lorenz(4),
        "Lorenz's x": lambda: _lorenz(6)[:, :1],
        "Rössler": lambda: _rossler(36, 50),
        "Rössler's x": lambda: _rossler(40, 70)[:, :1],
        "Halvorsen": lambda: _solve(lambda y: -1.4 * y - 4 * (y.sum() - y) - np.roll(y, -1) ** 2, [-5, 0, 0], 7, 10),
        "Hénon–Heiles": lambda: _solve(
            _pair(lambda x, v: (v, -x - [2 * x[0] * x[1], x[0] ** 2 - x[1] ** 2])), [0, 0.1, 0.45, 0.1], 35
        ),
        "Random walk": lambda: np.cumsum(np.random.default_rng(5).standard_normal((len(TIMES), 3)), axis=0),
        "Nearly white noise": lambda: _filtered_noise([0.5], 2),
        "Lorenz 96": lambda: _solve(
            lambda y: (np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + 8, np.sin(np.arange(10.0)), 5, 10
        ),
        "Red noise": lambda: _filtered_noise([0.93], 4),
        "Shaken oscillator": lambda: _filtered_noise([0.985 * np.exp(0.2j), 0.985 * np.exp(-0.2j)], 1),
    },
}


@cache
def truth_of(kind: str, name: str) -> np.ndarray:
    """(301, columns). A few columns are each divided by their own size, and a field by one size."""
    truth = np.asarray(SYSTEMS[kind][name](), dtype=float)
    variance = truth.var(axis=0)
    return truth / np.sqrt(variance if truth.shape[1] < 5 else variance.mean())


def sampled(truth: np.ndarray, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """100 of the times in [0, 1], with both ends, and noise beside the RMS about the time mean."""
    generator = np.random.default_rng(seed)
    rows = np.array([0, *np.sort(1 + generator.choice(199, 98, replace=False)), 200])
    size = np.sqrt(truth.var(axis=0).mean())
    return TIMES[rows], truth[rows] + noise * size * generator.standard_normal(truth[rows].shape)
