"""From the sites' comparisons to a verdict. Only totals leave a site.

The interval is for the logarithm of the ratio of two mean errors, by the delta method. Its variance
is that of the groups of test rows within each site, plus that of the groups which sites share.
"""

from collections.abc import Sequence
from decimal import ROUND_DOWN, Context
from math import log

import numpy as np
import scipy  # its parts are imported when they are first used

from elmix.distributed.group import Group
from elmix.evaluation.gain import Comparison
from elmix.families.base import Wording
from elmix.families.clusters import effective_count
from elmix.federation.sums import Sums
from elmix.runs.records import Verdict
from elmix.runs.verdict import Evidence, judge

FEWEST_SITES = 3  # in a total, so that a member who subtracts its share is left with several
MOST_BUCKETS = 256
_ROUNDED = Context(4, ROUND_DOWN)

_NONE = "There is no verdict over all sites, because {}. Each site's own report has its own."
_ABSENT = "one was absent at the end, and totals with and without it would give away its share"
_RARE = "the totals of so few would count one's cases of a rare class"


def judge_own(tested: Sequence[Comparison | None], words: Wording) -> Verdict | None:
    """On the hosted sites that have test rows. Nothing is sent."""
    return judge_all(tested, words, Sums(Group()), counts=len(tested) > 1)


def judge_all(
    tested: Sequence[Comparison | None],
    words: Wording,
    sums: Sums,
    withholds: bool = False,
    counts: bool = True,
) -> Verdict | None:
    """Collective. None if no site has a comparison.

    Args:
        tested: For each hosted site that has test rows.
        withholds: Whether one of them keeps the count of a rare class to itself.
        counts: Whether the sentence says how many sites gained.
    """
    if sums.totals_only and sums.group.absent:
        return Verdict(_NONE.format(_ABSENT))
    own = [site for site in tested if site]
    keys = sum(site.groups.max() + 1 for site in own if site.keys is not None)
    share = np.array([len(tested), len(own), withholds, keys], np.int64)
    all_tested, sites, withholding, keys = sums.total("compared sites", share[None]).tolist()
    if not sites:
        return None
    if withholding and sites < FEWEST_SITES:
        return Verdict(_NONE.format(_RARE))
    # A guess at class frequencies has a rational score, whose digits would give both counts away.
    rounds = sums.totals_only and words.is_share
    shares = np.reshape([_errors(site, rounds) for site in own], (-1, 5))
    *errors, luck, gained = sums.total("compared errors", shares).tolist()
    with np.errstate(all="ignore"):
        reaches = _reaches(own, np.array(errors), min(keys, MOST_BUCKETS), sites, sums)
    joined, alone, naive = (error / sites for error in errors)
    evidence = Evidence(
        *(words.score or words.error, joined, alone, naive, reaches[0], reaches[1]),
        luck=luck / errors[2] if luck else 0.0,
        sites=sites,
        gained=round(gained) if counts else None,
        left_out=all_tested - sites,
    )
    return judge(evidence)


def _errors(site: Comparison, rounds: bool) -> list[float]:
    """Its three errors, the part of the naive one that is bad luck, and whether it gained."""
    joined, alone, naive = site.means.tolist()
    group_rows = len(site.shares) / effective_count(np.bincount(site.groups))
    told = float(_ROUNDED.create_decimal(naive)) if rounds else naive
    return [joined, alone, told, min(site.luck * group_rows, told / 2), joined < min(alone, naive)]


def _reaches(
    own: list[Comparison], errors: np.ndarray, buckets: int, sites: int, sums: Sums
) -> list[float]:
    """Collective: half the width of the 95% interval of log(joined / baseline), for each of two."""
    places = [_buckets(site.keys, buckets) for site in own]
    present = np.zeros((len(own), buckets), np.int64)
    for row, its in zip(present, places, strict=True):
        row[its] = 1
    crowds = sums.total("sites in buckets", present) if buckets else np.zeros(0, np.int64)
    is_added = crowds >= max(min(FEWEST_SITES, sites), 2)
    share = np.zeros((5 + buckets, 2))
    for site, its in zip(own, places, strict=True):
        share += _variances(site, errors, its, crowds, is_added)
    total = sums.total("gain variances", share[None])
    (within, unsteady, by_row, expected, between), pulls = total[:5], total[5:]
    # Sites whose luck happens to run against each other's get no narrower interval for it.
    variance = within + (between + (pulls**2).sum(0)).clip(0)
    # Welch and Satterthwaite: a few groups that hold most of the noise widen the interval.
    shared = effective_count(crowds[crowds > 1]) if (crowds > 1).any() else 1
    unsteady = unsteady + (variance**2 - within**2) / max(shared - 1, 1)
    freedom = np.where(unsteady > 0, variance**2 / unsteady, 1).clip(1)
    # Few rows may lack the rare class or the large error, and then look steadier than they are.
    expected = expected * np.where(by_row > 1e-9 * expected, variance / by_row, 1).clip(1)
    seen = scipy.special.stdtrit(freedom, 0.975) * np.sqrt(variance)
    return np.maximum(seen, 1.96 * np.sqrt(expected)).tolist()


def _variances(
    site: Comparison,
    errors: np.ndarray,
    places: np.ndarray,
    crowds: np.ndarray,
    is_added: np.ndarray,
) -> np.ndarray:
    """(5 + buckets, 2): the site's share of what `_reaches` unpacks. `errors` are the totals."""
    relative = site.errors / np.where(errors > 0, errors, 1)
    gains, rows = relative[:, 1:] - relative[:, :1], np.arange(len(relative))
    pulls = site.pulls(gains, groups := site.groups)
    within, by_row = (pulls**2).sum(0), (site.pulls(gains, rows) ** 2).sum(0)
    freedom = max(effective_count(np.bincount(groups, site.shares)) - 1, 1)
    scales = np.array([_logarithmic_mean(errors[0], other) for other in errors[1:]])
    expected = site.shares**2 @ (site.variances / scales / scales)
    by_bucket = np.zeros((len(crowds), 2))
    np.add.at(by_bucket, places, pulls[: len(places)])
    # The square of a bucket's total, less each site's own, is the covariance. Too few sites could
    # read each other's rows in that total, so they are taken to be perfectly correlated instead.
    between = np.where(is_added, -1, crowds - 1) @ by_bucket**2
    parts = within, within**2 / freedom, by_row, expected, between
    return np.vstack([*parts, by_bucket * is_added[:, None]])


def _buckets(keys: np.ndarray | None, buckets: int) -> np.ndarray:
    """Of each group. They are no more than the groups, so that a bucket names no patient."""
    if keys is None:
        return np.zeros(0, np.int64)
    mixed = np.unique(keys).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
    return (mixed.astype(np.int64) * buckets) >> 32


def _logarithmic_mean(a: float, b: float) -> float:
    """A difference over this is the logarithm of the ratio."""
    if not min(a, b) or abs(a - b) < 1e-9 * a:
        return max(a, b) or 1.0
    return (a - b) / (log(a) - log(b))
