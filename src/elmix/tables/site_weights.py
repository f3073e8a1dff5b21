"""The weights of the sites' training tables, which share one scale."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from elmix.core.text import quoted
from elmix.errors import InputError
from elmix.tables.sites import Sites
from elmix.tables.weights import Weighting

if TYPE_CHECKING:  # torch is slow to import
    from elmix.federation.sums import Sums


def without_weightless(sites: Sites, column: str) -> Sites:
    """So that a row of weight 0 is neither split off nor counted in the columns' scales."""
    here = []
    for site in sites.here:
        rows = site.rows[site.table.require(column, "data.weight").numbers[site.rows] != 0]
        if len(site.rows) and not len(rows):
            whose = f"site {quoted(site.name)}" if site.name else site.table.label
            raise InputError(
                f"data.weight: every row of {whose} has the weight 0; give some of them a weight,"
                " or leave those rows out"
            )
        here.append(replace(site, rows=rows))
    return replace(sites, here=here)


def settle_weighting(sites: Sites, column: str, sums: "Sums") -> Weighting:
    """Collective. One mean for all sites keeps a site of heavy rows heavy."""
    each = [Weighting(column).of(site.table, site.rows) for site in sites.here]
    shares = np.array([(own.sum(), len(own)) for own in each]).reshape(-1, 2)
    weight, rows = sites.total(sums, "row weights", shares).tolist()
    return Weighting(column, weight / rows)
