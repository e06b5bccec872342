"""The composite likelihood, which makes fitting a GP to a long series cost no more than fitting one to a short one."""

import numpy as np

from gpopinf.runtime.arrays import Array

EXACT_UP_TO = 800  # observations; longer series use a composite likelihood
_BLOCK_SIZE = 200


def likelihood_blocks(count: int) -> list[Array]:
    """The indices of each block of the `count` observations. The likelihood treats the blocks as independent.

    A short series is one block. A long one has four contiguous blocks, which show the noise and short length scales,
    and then blocks thinned from ever longer stretches, which show long length scales.
    """
    if count <= EXACT_UP_TO:
        return [np.arange(count)]

    generator = np.random.default_rng(0)  # The thinning is random, so that no frequency is aliased.
    blocks = []
    stretch_length = _BLOCK_SIZE
    stretch_count = 4
    while stretch_length < count:
        starts = np.linspace(0, count - stretch_length, 2 * stretch_count + 1)[1::2].astype(int)
        for start in starts:
            offsets = np.sort(generator.choice(stretch_length, _BLOCK_SIZE, replace=False))
            blocks.append(start + offsets)
        stretch_length = 5 * stretch_length
        stretch_count = 1

    # The last block is thinned from the whole series.
    blocks.append(np.sort(generator.choice(count, _BLOCK_SIZE, replace=False)))
    return blocks


def composite_weight(count: int) -> float:
    """The factor that scales the blocks' log likelihood up to that of all `count` observations."""
    return count / sum(len(block) for block in likelihood_blocks(count))
