"""Which agents are fit to be mixed."""

from dataclasses import dataclass

import torch
from torch import Tensor

# "Absurd" is this many times the other agents' size (plus one), or this many times the start.
PARAMETERS_OVER_PEERS = 1e2
BUFFERS_OVER_PEERS = 1e6  # variances: honest sites differ by far more than in their weights
PREDICTIONS_OVER_PEERS = 1e4
PARAMETERS_OVER_START = 1e6
LOSS_OVER_START = 1e4
LOSS_OVER_PEERS_AT_START = 1e8


@dataclass
class HealthCheck:
    start_norm: float
    start_losses: Tensor | None  # (k,) at θ0
    usual_norm: float  # among the healthy agents of the last round

    def healthy(self, norms: Tensor, losses: Tensor | None, predictions: Tensor | None) -> Tensor:
        """(k,) bool. Every comparison is false for NaN, so NaN is never healthy."""
        parameters, buffers = norms.unbind(1)
        healthy = self.sound(norms, losses)
        # Those that kept their size set the standard, so a broken majority cannot.
        steady = healthy & (parameters <= PARAMETERS_OVER_PEERS * (1 + self.usual_norm))
        peers = steady if steady.any() else healthy.clone()
        healthy &= _within(parameters, peers, PARAMETERS_OVER_PEERS)
        healthy &= _within(buffers, peers, BUFFERS_OVER_PEERS)
        if predictions is not None:
            sizes = predictions.flatten(1).abs().amax(1).double()
            healthy &= _within(sizes, healthy, PREDICTIONS_OVER_PEERS)
        if healthy.any():
            self.usual_norm = parameters[healthy].median().item()
        return healthy

    def sound(self, norms: Tensor, losses: Tensor | None) -> Tensor:
        """The checks that compare with the start, and so notice all agents diverging together."""
        sound = norms.isfinite().all(1)
        sound &= norms[:, 0] <= PARAMETERS_OVER_START * (1 + self.start_norm)
        if losses is not None and self.start_losses is not None:
            start = self.start_losses.abs()
            usual = start.nan_to_num(torch.inf).median()
            sound &= losses.isfinite()
            sound &= losses.abs() <= LOSS_OVER_START * (1 + start.fmax(usual))
            sound &= losses.abs() <= LOSS_OVER_PEERS_AT_START * (1 + usual)
        return sound


def _within(sizes: Tensor, peers: Tensor, factor: float) -> Tensor:
    finite = sizes.isfinite()
    return finite & (sizes <= factor * (1 + sizes[peers & finite].median()))
