"""Which of a site's rows train, are held out, and test, and which fold each is in."""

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


def deal_folds(count: int, folds: int, seed: int, classes: np.ndarray | None = None) -> np.ndarray:
    """Each row's fold. Folds differ by at most one row, in all and in each of the `classes`."""
    generator = np.random.default_rng(seed)
    order = generator.permutation(count)
    if classes is not None:
        order = order[np.argsort(classes[order], kind="stable")]
    dealt = np.empty(count, np.int64)
    # Starting anywhere keeps small sites from all favouring the first fold.
    dealt[order] = (np.arange(count) + generator.integers(folds)) % folds
    return dealt
