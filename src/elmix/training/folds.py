"""Cross-fitting: every row trains some of a model's members, and is held out from another."""

from dataclasses import replace

from torch import Tensor

from elmix.data.datasets import read_all
from elmix.data.federation import Federation, Site
from elmix.tasks.rows import TensorRows


def cross_fitted(federation: Federation) -> Federation:
    """Give each training row its fold, and hold out those same rows."""
    return replace(federation, sites=[_with_folds(site, site.folds) for site in federation.sites])


def _with_folds(site: Site, folds: Tensor | None) -> Site:
    if folds is None:
        return site
    plain = site.train if isinstance(site.train, TensorRows) else read_all(site.train)
    rows = replace(plain, fold=folds)
    return replace(site, train=rows, heldout=rows)
