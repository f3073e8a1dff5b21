"""Cross-fitting: every row trains some of a model's members, and is held out from another."""

from dataclasses import replace

import torch
from torch import Tensor

from elmix.core.seeds import derive_seed
from elmix.data.datasets import read_all
from elmix.data.federation import DataContext, Federation, Site
from elmix.data.shares import deal_folds
from elmix.tasks.rows import Rows, TensorRows


def with_folds(federation: Federation, context: DataContext) -> Federation:
    """Give each training row its fold, and hold out those same rows."""

    def dealt(rows: Rows, *purpose: str) -> Tensor:
        """For a site whose source has not dealt its folds by date or group."""
        classes = None
        # A Dataset is not read through for its classes.
        is_classes = federation.task.family.categorical
        if is_classes and isinstance(rows, TensorRows) and rows.y.ndim == 1:
            classes = rows.y.long().numpy()
        seed = derive_seed(context.seed, "folds", *purpose)
        return torch.from_numpy(deal_folds(len(rows), context.folds, seed, classes))

    def cross_fitted(site: Site) -> Site:
        folds, spare, count = site.folds, site.spare, len(site.train)
        if spare is not None:
            late = dealt(spare, site.name, "spare") if folds is None else folds[count:]
            spare = replace(spare, fold=late)
        folds = dealt(site.train, site.name) if folds is None else folds[:count]
        plain = site.train if isinstance(site.train, TensorRows) else read_all(site.train)
        rows = replace(plain, fold=folds)
        return replace(site, train=rows, heldout=rows, folds=folds, spare=spare, split_off=None)

    note = f"folds: the training rows are dealt into {context.folds}, and none is split off"
    sites = [cross_fitted(site) for site in federation.sites]
    return replace(federation, sites=sites, notes=[*federation.notes, note])
