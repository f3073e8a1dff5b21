"""Cross-fitting: every row trains some of a model's members, and is held out from another."""

from dataclasses import replace

import torch
from torch import Tensor

from elmix.core.seeds import derive_seed
from elmix.data.datasets import read_all
from elmix.data.federation import DataContext, Federation, Site
from elmix.data.shares import deal_folds
from elmix.tasks.rows import TensorRows


def with_folds(federation: Federation, context: DataContext) -> Federation:
    """Give each training row its fold, and hold out those same rows."""

    def dealt(site: Site) -> Tensor:
        """For a site whose source has not dealt its folds by date or group."""
        rows, classes = site.train, None
        # A Dataset is not read through for its classes.
        is_classes = federation.task.family.categorical
        if is_classes and isinstance(rows, TensorRows) and rows.y.ndim == 1:
            classes = rows.y.long().numpy()
        seed = derive_seed(context.seed, "folds", site.name)
        return torch.from_numpy(deal_folds(len(rows), context.folds, seed, classes))

    def cross_fitted(site: Site) -> Site:
        folds = dealt(site) if site.folds is None else site.folds
        plain = site.train if isinstance(site.train, TensorRows) else read_all(site.train)
        rows = replace(plain, fold=folds)
        return replace(site, train=rows, heldout=rows, folds=folds)

    note = f"folds: the training rows are dealt into {context.folds}, and none is split off"
    sites = [cross_fitted(site) for site in federation.sites]
    return replace(federation, sites=sites, notes=[*federation.notes, note])
