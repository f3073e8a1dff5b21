"""Folds for cross-fitting, at sites whose source has not dealt them by date or group."""

from dataclasses import replace

import torch

from elmix.core.seeds import derive_seed
from elmix.data.federation import DataContext, Federation, Site
from elmix.data.shares import deal_folds
from elmix.tasks.rows import TensorRows


def with_folds(federation: Federation, context: DataContext) -> Federation:
    def dealt(site: Site) -> Site:
        if site.folds is not None:
            return site
        rows, classes = site.train, None
        # A Dataset is not read through for its classes.
        is_classes = federation.task.family.categorical
        if is_classes and isinstance(rows, TensorRows) and rows.y.ndim == 1:
            classes = rows.y.long().numpy()
        seed = derive_seed(context.seed, "folds", site.name)
        folds = deal_folds(len(rows), context.folds, seed, classes)
        return replace(site, folds=torch.from_numpy(folds))

    note = f"folds: the training rows are dealt into {context.folds}, and none is split off"
    sites = [dealt(site) for site in federation.sites]
    return replace(federation, sites=sites, notes=[*federation.notes, note])
