"""The form that every posterior takes, and the random numbers that it is drawn with."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from gpopinf.runtime.arrays import Array


class Stream(IntEnum):
    """The uses of one seed. Stored models forecast through these numbers, so they never change."""

    TUNING = 1
    OBSERVING = 2
    OPERATORS = 3
    PROCESS_NOISE = 4
    ODE_SEARCH = 5
    ODE_UNKNOWNS = 6
    MARGINAL = ODE_SAMPLE = 7
    AMPLITUDES = ODE_RESAMPLING = 8
    PHASES = 9
    DECODER = 10
    EXTRAPOLATION = 11
    FOLLOWED_NOISE = UPDATED_STATE = 12
    UNTESTED_INPUTS = 13
    OFF_ORBIT = 14
    SURFACE = 21
    PARAMETRIC_TERMS = 22
    UNTESTED_PARAMETERS = 23
    RED_NOISE = 30
    PATH_ORDER = 31
    TRUNCATION = 32
    MEASUREMENTS = 33
    WHOLE_RUNS = 34
    LEFT_OUT_ERRORS = 35
    HEAVY_TAILS = 36
    EMULATOR = 37
    EXPLORING = 38
    CALIBRATING = 39
    UNTESTED = 40
    INPUT_GAPS = 41
    SMOOTHING = 50
    COMPONENTS = 51
    SIZES = 52
    POPULATION = 60
    ODE_FLUCTUATIONS = 61
    ODE_NOISY_PATHS = 62
    ODE_STARTS = 63

    def generator(self, seed: int, *counters: int) -> np.random.Generator:
        """Independent of every other stream and of every other value of the `counters`."""
        return np.random.default_rng([seed, int(self), *counters])


@dataclass(frozen=True)
class Posterior:
    """Independent blocks θ_b ~ N(mean_b, F_b F_bᵀ), with `mean` (blocks, d) and `factor` (blocks, d, d)."""

    mean: Array
    factor: Array

    def transform(self, normal: Array) -> Array:
        """The draws θ_b = mean_b + F_b ξ_b, (draws, blocks · d), for standard normal numbers ξ of the same shape."""
        draws = len(normal)
        by_block = normal.reshape(draws, *self.mean.shape).transpose(1, 2, 0)  # (blocks, d, draws)
        samples = self.mean[:, :, None] + self.factor @ by_block.astype(self.factor.dtype, copy=False)
        return samples.reshape(-1, draws).T

    def sample(self, draws: int, seed: int) -> Array:
        """Independent draws, (draws, blocks · d)."""
        normal = Stream.OPERATORS.generator(seed).standard_normal((draws, self.mean.size))
        return self.transform(normal)


def paired_normal(generator: np.random.Generator, draws: int, width: int) -> Array:
    """Standard normal rows, (draws, width), in antithetic pairs, which removes most of a mean's sampling error."""
    first_of_pair = generator.standard_normal(((draws + 1) // 2, width))
    pairs = np.stack([first_of_pair, -first_of_pair], axis=1)
    return pairs.reshape(2 * len(pairs), width)[:draws]


def student_scales(generator: np.random.Generator, draws: int, freedom: float) -> Array:
    """The factors √(ν / χ²_ν), (draws,), that turn normal draws into Student's t. An antithetic pair shares one."""
    chi_square = generator.chisquare(freedom, (draws + 1) // 2)
    return np.repeat(np.sqrt(freedom / chi_square), 2)[:draws]
