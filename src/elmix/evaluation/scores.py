"""On rank 0: the sites' counts and sums as the scores of all their test rows together."""

from collections.abc import Mapping, Sequence
from math import sqrt
from statistics import fmean

import numpy as np

from elmix.core.text import counted, listing, quoted
from elmix.evaluation.tallies import SiteTestSums, alike, merged
from elmix.runs.records import Bin, Classification, ClassScores, TargetScores

FEWEST_ROWS = 3  # that a sum may cover
MOST_BINS = 20
NUMBER_BIN_ROWS, CLASS_BIN_ROWS = 5, 20  # a share takes more rows to settle than a mean does
NOTABLE_ROWS = 10  # on fewer, a sound model often predicts one class


def r_squared(moments: np.ndarray, column: int = 3) -> float | None:
    """The mean over those of the targets (targets, 5) that vary."""
    varied = moments[moments[:, 2] > 0]
    return float(np.mean(1 - varied[:, column] / varied[:, 2])) if len(varied) else None


def target_scores(
    sites: Sequence[SiteTestSums], names: Sequence[str], centres: Sequence[float]
) -> list[TargetScores]:
    """`names` and `centres` are those of a table's targets, and empty for other data."""
    moments = merged(alike([site.moments for site in sites if site.moments is not None]))
    if len(names) != len(moments):
        names = [f"output {n}" for n in range(len(moments))] if len(moments) > 1 else ["output"]
        centres = [0.0] * len(moments)
    scores = []
    for n, (name, centre, own) in enumerate(zip(names, centres, moments, strict=True)):
        groups = [part for site in sites for part in site.groups[n :: len(moments)]]
        bins = _bins(np.concatenate(groups) + np.array([0, centre, centre, 0]), NUMBER_BIN_ROWS)
        errors = sqrt(own[3] / own[0]), sqrt(own[4] / own[0])
        scores.append(
            TargetScores(name, *errors, r_squared(own[None]), r_squared(own[None], 4), bins)
        )
    return scores


def class_scores(
    sites: Sequence[SiteTestSums], cells: np.ndarray, names: Sequence[str], others: int
) -> Classification:
    """`cells` are those of `ClassTally.count_into`, for the classes in `names` and the others."""
    confusion, labels = cells.sum(0), sum(site.labels for site in sites)
    actual, predicted, naive = confusion.sum(1), confusion.sum(0), cells[1].sum(1)
    classes = [
        ClassScores(
            name,
            int(actual[n]),
            _share(confusion[n, n], actual[n]),
            _share(naive[n], actual[n]),
            _share(confusion[n, n], predicted[n]),
        )
        for n, name in enumerate(names)
    ]
    areas = [(site.auc, site.auc_weight) for site in sites if site.auc is not None]
    bins = _bins(np.concatenate([site.groups[0] for site in sites]), CLASS_BIN_ROWS)
    return Classification(
        accuracy=sum(site.right for site in sites) / labels,
        naive_accuracy=sum(site.naive_right for site in sites) / labels,
        auc=fmean([auc for auc, _ in areas], [n for _, n in areas]) if areas else None,
        classes=classes,
        other_classes=others,
        confusion=(confusion if others else confusion[:-1, :-1]).tolist(),
        calibration=[Bin(part.rows, part.predicted, part.actual) for part in bins],
    )


def one_class_warning(sites: Mapping[str, SiteTestSums], classes: Sequence[str]) -> list[str]:
    """An error rate can look good though the model has learnt only which class is commonest."""
    advice = "A rare class may need more rounds, or a lower threshold on its probability."
    predicted = {site.only_class for site in sites.values()}
    if len(predicted) == 1 and (only := predicted.pop()) is not None:
        name = quoted(classes[only] if classes else str(only))
        return [f"The models predict one class, {name}, for every test row. {advice}"]
    stuck = [
        name
        for name, site in sites.items()
        if site.only_class is not None and site.right < site.labels
    ]
    is_general = all(site.only_class is not None for site in sites.values())
    if not (stuck := [name for name in stuck if is_general or sites[name].labels >= NOTABLE_ROWS]):
        return []
    return [
        f"The model predicts one class for every test row at {counted(len(stuck), 'site')}:"
        f" {listing(stuck)}. {advice}"
    ]


def _share(part: int, whole: int) -> float | None:
    return float(part / whole) if whole else None


def _bins(groups: np.ndarray, least: int) -> list[Bin]:
    """The sites' groups in the order of their predictions, joined into bins of about equal size."""
    groups = groups[groups[:, 1].argsort(kind="stable")]
    ends, start, bins = groups[:, 0].cumsum(), 0, []
    total = ends[-1] if len(ends) else 0
    size = max(total // MOST_BINS, min(least, total // 4), FEWEST_ROWS)
    while start < len(groups) and total >= FEWEST_ROWS:
        end = int(ends.searchsorted(ends[start] - groups[start, 0] + size)) + 1
        if end > len(groups) or total - ends[end - 1] < size:
            end = len(groups)
        rows, predicted, actual, variance = groups[start:end].T
        shares, errors = rows / rows.sum(), actual - predicted
        deviation = sqrt(shares @ (variance + (errors - shares @ errors) ** 2))
        bins.append(
            Bin(int(rows.sum()), float(shares @ predicted), float(shares @ actual), deviation)
        )
        start = end
    return bins
