"""Each site's final model leans on the one that it trained alone, where that is better.

The share comes from out-of-fold predictions, so the test rows stay fresh. Nothing is sent.
"""

from collections.abc import Sequence
from typing import cast

from torch import nn

from elmix.agents.hosted import Agents
from elmix.core.heartbeat import heartbeat
from elmix.tasks.rows import spread_sample
from elmix.tasks.site_model import SiteModel

JUDGED_ROWS = 2048  # of a site
BLIND_SHARE = 0.5  # at least, where no held-out row can tell the better model


def may_fall_back(agents: Agents) -> bool:
    model = agents.flat.template
    return len(agents) > 0 and isinstance(model, SiteModel) and model.falls_back()


def own_shares(agents: Agents, own: Sequence[nn.Module | None], are_linked: bool) -> list[float]:
    shares = [0.0] * len(agents)
    for number, model in enumerate(own if may_fall_back(agents) else ()):
        agent = agents.members[number]
        if model is not None and agent.site.heldout:
            rows = agent.placed(spread_sample(agent.site.heldout, JUDGED_ROWS))
            share = cast(SiteModel, agent.model).share_for(model, rows)
            shares[number] = max(share, BLIND_SHARE * are_linked)
            heartbeat.beat()
    return shares


def fall_back(agents: Agents, own: Sequence[nn.Module | None], shares: Sequence[float]) -> None:
    if may_fall_back(agents):
        for agent, model, share in zip(agents.members, own, shares, strict=True):
            cast(SiteModel, agent.model).fall_back_on(model if share else None, share)
    agents.flat.holds_all = not any(shares)
