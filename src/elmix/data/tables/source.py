"""`data=table`: the user's own tables."""

import torch

from elmix.config.tables import TableOptions
from elmix.core.cell_errors import cells_stay_here
from elmix.data.federation import DataContext, Federation, HeldoutRows, Side, Site
from elmix.data.heldout import describe_heldout, send_heldout
from elmix.tables.extra_tables import Pair
from elmix.tables.prepare import prepare
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Task


def table(options: TableOptions, context: DataContext) -> Federation:
    with cells_stay_here(context.group.size > 1):
        prepared = prepare(options, context)
    encoder, target = prepared.encoder, prepared.encoder.target
    outputs = len(target.classes or target.names)
    task = Task(target.kind, (encoder.width,), outputs, tuple(target.scales) or None)
    names, layout = encoder.site_names, prepared.sites.layout
    held = {name: _rows(pair) for name, pair in prepared.held.items() if len(pair[1])}
    split_off = held
    total = sum(counts.heldout for counts in prepared.counts.values())
    heldout = side = None
    if not context.heldout_at_sites:
        index = {name: position for position, name in enumerate(names)} | {"": -1}
        heldout = send_heldout([(index[name], rows) for name, rows in held.items()], total, context)
        held = {}
    if prepared.heldout is not None:
        pair, owners = prepared.heldout
        heldout = HeldoutRows(_rows(pair), torch.from_numpy(owners))
    if prepared.side is not None:
        side = Side(prepared.side_columns, torch.from_numpy(prepared.side))
    train, test = prepared.train, prepared.test
    folds, groups, test_groups = (
        {name: torch.from_numpy(values) for name, values in each.items()}
        for each in (prepared.folds, prepared.groups, prepared.test_groups)
    )
    spare = {name: _rows(pair) for name, pair in (prepared.spare or {}).items()}
    sites = [
        Site(
            *(name, _rows(train[name]), _rows(test[name]), held.get(name), folds.get(name)),
            spare=spare.get(name),
            test_groups=test_groups.get(name),
            groups=groups.get(name),
            split_off=split_off.get(name),
        )
        for name in prepared.sites.by_rank[context.group.rank]
    ]
    return Federation(
        names=names,
        layout=layout,
        sites=sites,
        task=task,
        heldout=heldout,
        side=side,
        encoding=encoder.to_json(),
        own_categories=dict(encoder.own),
        site_maps=prepared.sites.maps,
        notes=prepared.notes + describe_heldout(total, context, "data.heldout"),
        own_notes=prepared.own_notes,
        skipped=prepared.sites.skipped,
        one_table=prepared.sites.one_table,
        refits=prepared.spare is not None,
        times=prepared.times,
    )


def _rows(pair: Pair) -> TensorRows:
    x, y, *weights = map(torch.from_numpy, pair)
    return TensorRows(x, y, weight=weights[0] if weights else None)
