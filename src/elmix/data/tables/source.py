"""`data=table`: the user's own tables."""

import torch

from elmix.config.tables import TableOptions
from elmix.data.federation import DataContext, Federation, HeldoutRows, Side, Site
from elmix.data.tables.prepare import Pair, prepare
from elmix.distributed.layout import Layout
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Task


def table(options: TableOptions, context: DataContext) -> Federation:
    prepared = prepare(options, context.group, context.seed, context.agents)
    encoder, target = prepared.encoder, prepared.encoder.target
    if target.classes:
        task = Task("classification", (encoder.width,), len(target.classes))
    else:
        task = Task("regression", (encoder.width,), len(target.names), tuple(target.scales))
    heldout = side = None
    if prepared.heldout is not None:
        inputs, targets, owners = prepared.heldout
        heldout = HeldoutRows(_rows((inputs, targets)), torch.from_numpy(owners))
    if prepared.side is not None:
        side = Side(encoder.side_columns, torch.from_numpy(prepared.side))
    return Federation(
        names=encoder.site_names,
        layout=Layout(tuple(map(len, prepared.by_rank))),
        sites=[
            Site(name, _rows(prepared.train[name]), _rows(prepared.test[name]))
            for name in prepared.by_rank[context.group.rank]
        ],
        task=task,
        heldout=heldout,
        side=side,
        encoding=encoder.to_json(),
        notes=prepared.notes,
    )


def _rows(pair: Pair) -> TensorRows:
    return TensorRows(torch.from_numpy(pair[0]), torch.from_numpy(pair[1]))
