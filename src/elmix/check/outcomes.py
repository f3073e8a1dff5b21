"""How a check ends if it does not pass."""

from torch import Tensor


class Wrong(Exception):
    """A result is wrong. Raise it only after the check's last collective."""


class Skipped(Exception):
    """This machine lacks what the check needs. Every rank raises it alike."""


def require_close(found: Tensor, expected: Tensor, share: float, what: str) -> None:
    """`share` is of the largest expected value."""
    found, expected = found.cpu().double(), expected.cpu().double()
    off = ((found - expected).abs().max() / expected.abs().max()).item()
    if not off <= share:
        raise Wrong(f"{what}: off by {off:.1e}, where {share:.0e} is allowed")
