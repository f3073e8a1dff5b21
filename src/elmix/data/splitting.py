"""The sites of the built-in sets, which any rank can make."""

from collections.abc import Callable

import numpy as np
import torch

from elmix.config.built_in import Shares
from elmix.core.seeds import derive_seed
from elmix.data.federation import DataContext, Federation, Side, Site
from elmix.data.heldout import describe_heldout, join_heldout
from elmix.data.shares import split_indices
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Task


def generated_federation(
    rows_of: Callable[[int], TensorRows],
    shares: Shares,
    context: DataContext,
    task: Task,
    side: Side | None,
    description: str,
) -> Federation:
    """Nothing is sent: if the principal is to have the held-out rows, rank 0 makes them itself."""
    if context.folds:
        shares = Shares(test_share=shares.test_share, heldout_share=0)
    layout = context.layout(context.agents)
    hosted, is_principal = layout.hosted(context.group.rank), context.group.is_principal
    names = [str(site) for site in range(context.agents)]
    sites, heldout, counts = [], [], np.zeros(3, dtype=int)
    for site in range(context.agents) if is_principal else hosted:
        rows = rows_of(site)
        parts = split_indices(len(rows), shares, derive_seed(context.seed, "split", site))
        counts += [len(part) for part in parts]
        train, held, test = (rows.take(torch.from_numpy(part)) for part in parts)
        if site in hosted:
            stays = held if context.heldout_at_sites and len(held) else None
            sites.append(Site(names[site], train, test, stays, split_off=held or None))
        if is_principal and not context.heldout_at_sites:
            heldout.append((site, held))
    note = (
        f"{description}: {len(names)} sites, {task.kind}, seeded shares of {counts[0]} training,"
        f" {counts[1]} held-out and {counts[2]} test rows"
    )
    notes = [note, *describe_heldout(int(counts[1]), context, "")]
    side = side if is_principal else None
    central = join_heldout(heldout)
    return Federation(names, layout, sites, task, central, side, notes=notes, generated=True)
