"""The stop rule."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class Convergence:
    """Counts the rounds in a row in which ℓ and the aggregates have both stood still.

    ℓ alone is not enough: it is constant for k ≤ 3 or uniform w, trained or not.
    """

    log_likelihood: float | None = None
    aggregates: Tensor | None = None  # (k, s) sampled coordinates
    rounds: int = 0

    def update(self, log_likelihood: float | None, aggregates: Tensor, tolerance: float) -> None:
        still = False
        if self.aggregates is not None:
            moved = (aggregates - self.aggregates).norm(dim=1)
            still = bool((moved <= tolerance * aggregates.norm(dim=1)).all())
            if log_likelihood is not None and self.log_likelihood is not None:
                change = abs(log_likelihood - self.log_likelihood)
                still &= change <= tolerance * max(1.0, abs(log_likelihood))
        self.log_likelihood, self.aggregates = log_likelihood, aggregates
        self.rounds = self.rounds + 1 if still else 0
