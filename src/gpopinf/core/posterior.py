"""The form that every posterior takes."""

from dataclasses import dataclass

import numpy as np

from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Posterior:
    """Independent blocks θ_b ~ N(mean_b, F_b F_bᵀ), with `mean` (blocks, d) and `factor` (blocks, d, d)."""

    mean: Array
    factor: Array

    def transform(self, normal: Array) -> Array:
        """Draws, (draws, blocks · d), from standard normal numbers of the same shape."""
        blocks = normal.reshape(len(normal), *self.mean.shape).transpose(1, 2, 0).astype(self.factor.dtype, copy=False)
        return (self.mean[:, :, None] + self.factor @ blocks).reshape(-1, len(normal)).T

    def sample(self, draws: int, seed: int) -> Array:
        """Independent draws, (draws, blocks · d)."""
        return self.transform(np.random.default_rng([seed, 3]).standard_normal((draws, self.mean.size)))


def paired_normal(generator: np.random.Generator, draws: int, width: int) -> Array:
    """Standard normal rows in opposite pairs, which takes most of the sampling error out of a mean."""
    half = generator.standard_normal(((draws + 1) // 2, width))
    return np.stack([half, -half], axis=1).reshape(2 * len(half), width)[:draws]
