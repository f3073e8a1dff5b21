"""Finds the time zone of each column whose times state their offset from UTC."""

import numpy as np

from elmix.core.heartbeat import heartbeat
from elmix.tables.read.names import fold
from elmix.tables.read.zones import ZONES, shifts
from elmix.tables.schema.plan import ColumnPlan
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites

_SAMPLE = 5000  # rows of a table


def settle_zones(sites: Sites, plan: ColumnPlan, setup: Setup) -> dict[str, str]:
    """Collective: by folded name, a zone that has the clock of all the column's training times.

    The local clock is what acts on a target, so a column with several zones gets none.
    """
    if setup.earlier is not None:
        return setup.earlier.locale.zones
    names = [feature.name for feature in plan.features if feature.kind == "date"]
    if not (names and setup.rules.knows_times):
        return {}
    # The tables that have offsets, and those that rule out each zone.
    shares = np.zeros((len(sites.tables), len(names), 1 + len(ZONES)), np.int64)
    for table, share in zip(sites.tables, shares, strict=True):
        for name, votes in zip(names, share, strict=True):
            heartbeat.beat()
            column = table.require(name, "data.path")
            if len(rows := np.flatnonzero(~np.isnan(column.offsets))):
                rows = rows[:: len(rows) // _SAMPLE + 1]
                times = column.likely_dates[rows], column.offsets[rows]
                votes[:] = 1, *(shifts(*times, zone).any() for zone in ZONES)
    total = sites.total(setup.context.sums, "votes on time zones", shares, of_tables=True)
    return {
        fold(name): ZONES[against.argmin()]
        for name, voters, against in zip(names, total[:, 0], total[:, 1:], strict=True)
        if voters and not against.min()
    }
