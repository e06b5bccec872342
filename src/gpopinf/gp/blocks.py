"""The composite likelihood, by which a long series costs no more than a short one."""

import numpy as np

from gpopinf.runtime.arrays import Array

EXACT_UP_TO = 800  # observations; longer series use a composite likelihood
_BLOCK = 200


def likelihood_blocks(count: int) -> list[Array]:
    """All the observations, or for a long series a few blocks that are treated as independent.

    Contiguous blocks see the noise and short length scales; ever more thinned ones see long length scales.
    """
    if count <= EXACT_UP_TO:
        return [np.arange(count)]
    generator = np.random.default_rng(0)  # uneven thinning, so that no frequency is aliased
    blocks = []
    reach, copies = _BLOCK, 4
    while reach < count:
        for first in np.linspace(0, count - reach, 2 * copies + 1)[1::2].astype(int):
            blocks.append(first + np.sort(generator.choice(reach, _BLOCK, replace=False)))
        reach, copies = 5 * reach, 1
    return [*blocks, np.sort(generator.choice(count, _BLOCK, replace=False))]


def composite_weight(count: int) -> float:
    """By which the blocks' log likelihood is scaled up to that of all `count` observations."""
    return count / sum(len(block) for block in likelihood_blocks(count))
