"""How a common model does at a site that it never saw. The site works this out on all its rows."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from elmix.data.federation import Federation, Site
from elmix.evaluation.evaluator import finite
from elmix.evaluation.site_result import RARE_CASES, Rarity
from elmix.families.clusters import Clusters
from elmix.families.estimates import FEWEST_ROWS
from elmix.runs.records import LeftOutScore, LeftOutSite
from elmix.tasks.rows import TensorRows, concatenate
from elmix.tasks.task import Task

_BY_THRESHOLD = ("recall", "precision")  # which `elmix evaluate` has, but say little of a new site


def score_left_out(model: nn.Module, site: Site, federation: Federation) -> LeftOutSite:
    """The rows are predicted as `predict` does for a site that it does not know."""
    from elmix.tables.encoding import RowEncoder  # pandas is slow to import

    assert federation.encoding is not None
    encoder, task, rows = (
        RowEncoder.from_json(federation.encoding),
        federation.task,
        _all_rows(site),
    )
    # Only a trained site's own file has the categories that it alone has.
    labels = (f.categories if f.kind == "category" else [""] * f.width for f in encoder.features)
    is_shared = torch.tensor([label is not None for each in labels for label in each])
    assert isinstance(rows.x, Tensor)
    predictions = task.predictions(task.outputs_of(model, rows.x * is_shared).cpu())
    targets = task.targets(rows.y)
    if not predictions.isfinite().all():
        return LeftOutSite(len(rows))
    weights = None if rows.weight is None else rows.weight.double().numpy()
    counts = torch.ones(len(rows)) if rows.weight is None else rows.weight
    guess = task.family.naive_guess(targets, counts, task.outputs)
    error, naive = (
        float(np.average(task.errors(each, targets).double().numpy(), weights=weights))
        for each in (predictions, guess.expand_as(predictions))
    )
    names, scores = encoder.target.classes or encoder.target.names, []
    if len(rows) >= FEWEST_ROWS:
        keys = [] if site.groups is None else [site.groups.numpy()]
        sites, clusters = np.zeros(len(rows), np.int64), Clusters(keys, weights)
        for score in task.family.scores(predictions, targets, sites, clusters):
            if score.estimate and score.name not in _BY_THRESHOLD:
                of = "" if score.of is None else names[score.of]
                scores.append(LeftOutScore(score.name, of, *finite(map(float, score.estimate))))
    return LeftOutSite(len(rows), error, naive, scores)


def told(result: LeftOutSite | None, site: Site, task: Task, tested: Rarity) -> LeftOutSite | None:
    """Less what would count a rare class, among all the site's rows or its `tested` ones."""
    if result is None or not task.family.categorical:
        return result
    counts = task.targets(_all_rows(site).y).bincount(minlength=task.outputs)
    if tested.errors or counts.sum() - counts.max() < RARE_CASES:
        return LeftOutSite(result.rows, withholds=True)
    if tested.auc or counts.min() < RARE_CASES:  # the other classes' counts would give its count
        scores = [each for each in result.scores if not each.of and each.score != "AUC"]
        return replace(result, scores=scores, withholds=True)
    return result


def _all_rows(site: Site) -> TensorRows:
    heldout = None if site.folds is not None else site.heldout  # with folds, the training rows
    parts = [
        rows.take(torch.arange(len(rows))) for rows in (site.test, site.train, heldout) if rows
    ]
    return concatenate([replace(part, fold=None) for part in parts])
