"""Setting aside test and held-out rows of sites that are already in memory or indexable."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from elmix.config.built_in import Shares
from elmix.core.seeds import derive_seed
from elmix.data.federation import DataContext, Federation, HeldoutRows, Side, Site
from elmix.data.shares import split_indices
from elmix.distributed.layout import Layout
from elmix.tasks.rows import TensorRows, concatenate
from elmix.tasks.task import Task


def join_heldout(parts: Sequence[tuple[int, TensorRows]]) -> HeldoutRows | None:
    """Held-out rows from (site index, rows) pairs."""
    parts = [(site, rows) for site, rows in parts if len(rows)]
    if not parts:
        return None
    sites = torch.cat([torch.full((len(rows),), site) for site, rows in parts])
    return HeldoutRows(concatenate([rows for _, rows in parts]), sites)


def generated_federation(
    rows_of: Callable[[int], TensorRows],
    shares: Shares,
    context: DataContext,
    task: Task,
    side: Side | None,
    description: str,
) -> Federation:
    """For built-in sets, which any rank can make: rank 0 makes the held-out rows itself."""
    layout = Layout.even(context.agents, context.group.size)
    hosted, is_principal = layout.hosted(context.group.rank), context.group.is_principal
    names = [str(site) for site in range(context.agents)]
    sites, heldout, counts = [], [], np.zeros(3, dtype=int)
    for site in range(context.agents) if is_principal else hosted:
        rows = rows_of(site)
        parts = split_indices(len(rows), shares, derive_seed(context.seed, "split", site))
        counts += [len(part) for part in parts]
        train, held, test = (rows.take(torch.from_numpy(part)) for part in parts)
        if site in hosted:
            sites.append(Site(names[site], train, test))
        if is_principal:
            heldout.append((site, held))
    note = (
        f"{description}: {len(names)} sites, {task.kind}, seeded shares of {counts[0]} training,"
        f" {counts[1]} held-out and {counts[2]} test rows"
    )
    side = side if is_principal else None
    return Federation(names, layout, sites, task, join_heldout(heldout), side, notes=[note])
