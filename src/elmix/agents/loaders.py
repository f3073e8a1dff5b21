"""Which rows an agent uses at each step."""

import numpy as np
from numpy.typing import NDArray

# Several epochs of a small site are shuffled at once, since making a generator is slow.
SHUFFLED_AT_ONCE = 4096


class BatchOrder:
    """Shuffled epochs laid end to end. The count of steps taken is the whole data position."""

    def __init__(self, rows: int, batch_size: int | None, seed: int, repeat: bool = False) -> None:
        """With `repeat`, a site with too few rows for a batch uses some twice."""
        self.rows = rows
        self.size = batch_size if batch_size and repeat else min(batch_size or rows, rows)
        self._seed = seed
        self._epochs = -(-SHUFFLED_AT_ONCE // rows)
        self._cached: tuple[int, NDArray[np.int64]] | None = None

    @property
    def is_full(self) -> bool:
        return self.size == self.rows

    def take(self, first_step: int, steps: int) -> NDArray[np.int64]:
        """(steps, size) row numbers, for one step or more."""
        if self.is_full:
            return np.tile(np.arange(self.rows), (steps, 1))
        length = self._epochs * self.rows
        start, stop = first_step * self.size, (first_step + steps) * self.size
        parts = [
            self._stretch(number)[max(start - number * length, 0) : stop - number * length]
            for number in range(start // length, (stop - 1) // length + 1)
        ]
        return np.concatenate(parts).reshape(steps, self.size)

    def _stretch(self, number: int) -> NDArray[np.int64]:
        if self._cached is None or self._cached[0] != number:
            epochs = np.tile(np.arange(self.rows), (self._epochs, 1))
            generator = np.random.default_rng([self._seed, number])
            self._cached = (number, generator.permuted(epochs, axis=1).ravel())
        return self._cached[1]
