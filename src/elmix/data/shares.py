"""Which of a site's rows train, are held out, and test."""

import numpy as np

from elmix.config.built_in import Shares


def split_indices(count: int, shares: Shares, seed: int, heldout_from: int = 1) -> list[np.ndarray]:
    """Training, held-out and test row numbers. Training keeps a row before the others get one.

    A held-out share that rounds to nothing still gets a row if there are `heldout_from` in all.
    """

    def size(share: float, available: int, gets_one: bool = True) -> int:
        return max(0, min(max(round(share * count), share > 0 and gets_one), available - 1))

    test = size(shares.test_share, count)
    heldout = size(shares.heldout_share, count - test, count >= heldout_from)
    return np.split(np.random.default_rng(seed).permutation(count), [test, test + heldout])[::-1]
