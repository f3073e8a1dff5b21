"""Finds the columns in which the sites write yes and no in different ways."""

import numpy as np

from elmix.core.text import WARNING, listing, quoted
from elmix.data.messages import Oddities
from elmix.federation.agree import collect
from elmix.tables.read.names import fold
from elmix.tables.schema.plan import ColumnPlan
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites
from elmix.tables.yes_no import PAIRS, pairs_in


def settle_yes_no(sites: Sites, plan: ColumnPlan, setup: Setup) -> dict[str, list[str]]:
    """Collective: for each such column, the words for no and yes that most sites use."""
    as_written = set(map(fold, setup.options.categories))
    names = [feature.name for feature in plan.features] + plan.target.names
    names = [name for name in names if fold(name) not in as_written]
    shares = np.zeros((len(sites.here), len(names), len(PAIRS) + 1), np.int64)
    for site, share in zip(sites.here, shares, strict=True):
        for name, votes in zip(names, share, strict=True):
            pairs = pairs_in(site.table.require(name, "data.path"), site.rows)
            votes[[-1] if pairs is None else list(pairs)] = 1
    total = sites.total(setup.context.sums, "words for yes and no", shares)
    settled, own = {}, {site.name: Oddities([]) for site in sites.here}
    for index, (name, votes) in enumerate(zip(names, total, strict=True)):
        if votes[-1] or len({PAIRS[i][1].casefold() for i in np.flatnonzero(votes)}) < 2:
            continue
        settled[name] = PAIRS[votes.argmax()]
        for site, its in zip(sites.here, shares[:, index], strict=True):
            if np.delete(its, votes.argmax()).any():
                own[site.name].found.append(("spelling", name))
    sent = (collect(setup.context.group, own) or own) if settled else {}
    for name, (no, yes) in settled.items():
        odd = [site for site, its in sent.items() if site and ("spelling", name) in its.found]
        setup.notes.append(
            f"{WARNING}column {quoted(name)} codes yes and no in another way"
            f"{f' at {listing(odd)}' * bool(odd)}; all were read as {quoted(yes)} and {quoted(no)},"
            " unless data.categories lists the column"
        )
    return settled
