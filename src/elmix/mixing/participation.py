"""Rounds in which only some of the agents train."""

import numpy as np
import torch
from torch import Tensor

from elmix.core.seeds import derive_seed

# A weight grows by at most this many times what an even sample would need. Otherwise a site whose
# peers all rest would be handed to agents that the principal had shut out.
MOST_GAIN = 10.0


def sample_agents(agents: int, share: float, seed: int, round: int) -> Tensor | None:
    """(k,) bool: who trains in this round, the same on every rank. None stands for everyone."""
    if share == 1:
        return None
    return torch.from_numpy(places(agents, seed, round) < sample_size(agents, share))


def places(agents: int, seed: int, round: int) -> np.ndarray:
    """(k,): each agent's place in the queue from which this round's sample is taken."""
    return np.random.default_rng(derive_seed(seed, "participation", round)).permutation(agents)


def sample_size(agents: int, share: float) -> int:
    return max(int(share * agents + 0.5), 1)


def favour_trained(p: Tensor, trained: Tensor) -> Tensor:
    """Hand the weight of agents that rested to those that trained.

    What a site gives its own model, beyond what any other site gives it, stays. So `fedavg`
    becomes the mean of the sample, and under `local` a site keeps its model.
    """
    personal = (p.diagonal() - (p - p.diagonal().diag()).amax(0)).clamp(min=0).diag()
    shared = p - personal
    total, fresh = shared.sum(1, keepdim=True), (shared * trained).sum(1, keepdim=True)
    gain = (total / fresh).nan_to_num(0).clamp(max=MOST_GAIN / trained.double().mean().item())
    stale = (1 - gain * fresh / total).nan_to_num(0).clamp(min=0)
    return personal + shared * (gain * trained + stale)
