"""Held-out rows on their way to the principal, and what the log says about them."""

import logging
from collections.abc import Sequence

import torch

from elmix.core.text import counted
from elmix.data.federation import DataContext, HeldoutRows
from elmix.data.messages import SplitOffRows
from elmix.tasks.rows import TensorRows, concatenate

log = logging.getLogger(__name__)

_HINT = "heldout_at=sites keeps them at their sites"


def join_heldout(parts: Sequence[tuple[int, TensorRows]]) -> HeldoutRows | None:
    """Held-out rows from (site index, rows) pairs."""
    parts = [(site, rows) for site, rows in parts if len(rows)]
    if not parts:
        return None
    sites = torch.cat([torch.full((len(rows),), site) for site, rows in parts])
    return HeldoutRows(concatenate([rows for _, rows in parts]), sites)


def send_heldout(
    parts: Sequence[tuple[int, TensorRows]], total: int, context: DataContext
) -> HeldoutRows | None:
    """Collective: all ranks' parts, joined on rank 0. Only there is their `total` of rows used."""
    assert not context.heldout_at_sites
    group, own = context.group, sum(len(rows) for _, rows in parts)
    if group.is_principal and total > own:
        rows = counted(total - own, "held-out row")
        log.info("other ranks will now send %s, with labels, to rank 0; %s", rows, _HINT)
    elif own and not group.is_principal:
        rows = counted(own, "held-out row")
        log.warning("rank %d will now send %s, with labels, to rank 0; %s", group.rank, rows, _HINT)
    sent = group.gather([SplitOffRows(site, rows.x, rows.y, rows.weight) for site, rows in parts])
    arrived = [one for part in sent for one in part]
    return join_heldout([(a.site, TensorRows(a.x, a.y, weight=a.weight)) for a in arrived])


def describe_heldout(total: int, context: DataContext, own_rows: str) -> list[str]:
    """A note on the rows that were split off. `own_rows` says how to give the principal its own."""
    rows = counted(total, "held-out row was", "held-out rows were")
    if not total:
        return []
    if context.heldout_at_sites:
        return [f"{rows} split off, and stay at their sites"]
    instead = f", and {own_rows} gives the principal its own instead" if own_rows else ""
    return [f"{rows} split off and given to the principal, with labels; {_HINT}{instead}"]
