"""One centre and scale for all sites, which neither a wild cell nor an absurd site can ruin."""

from dataclasses import dataclass

import numpy as np

LINEAR_UP_TO = 10.0  # standard deviations
WILD = 20.0  # times the spread of the other cells, or of the other sites
_LARGEST = 1e100  # squares of this still fit in a float


@dataclass(frozen=True)
class Scale:
    centre: float
    scale: float  # 0 for a constant
    absurd: list[int]  # the sites that had no say


def summarise(values: np.ndarray, fewest: int) -> list[float]:
    """A site's count, mean and variance, and then its counts of missing and of wild values.

    Medians and quantiles would be cells of the table, so they are used here and not shared.
    Nor are the moments of fewer than `fewest` values, which would give those values away.
    """
    ordered = np.sort(values)
    count = int(ordered.searchsorted(np.nan))
    if count < fewest:
        return [0, 0.0, 0.0, len(values) - count, 0]
    offsets = ordered[:count]
    at = offsets.item  # Python's floats are quicker than NumPy's, and this runs for every site
    if max(-at(0), at(-1)) > _LARGEST:
        offsets.clip(-_LARGEST, _LARGEST, out=offsets)
    tail = -(-(count - 1) // 20)
    middle, spread = at(count // 2), at(-1 - tail) - at(tail)
    offsets -= middle
    # A few cells can lie close together by chance, which says little about the rest.
    reach = WILD * spread * max(1, 20 / count)
    is_wild = spread > 0 and max(-at(0), at(-1)) > reach
    tame = offsets[np.abs(offsets) <= reach] if is_wild else offsets
    mean = float(np.add.reduce(tame)) / len(tame)
    tame -= mean
    tame *= tame
    variance = float(np.add.reduce(tame)) / len(tame)
    return [len(tame), middle + mean, variance, len(values) - count, count - len(tame)]


def pool(summaries: np.ndarray) -> Scale | None:
    """From each site's count, mean and variance. None if no site had enough values."""
    sites = np.flatnonzero(summaries[:, 0])
    if not len(sites):
        return None
    count, mean, variance = summaries[sites, :3].T
    ordered = np.sort(mean)
    middle = min(ordered[(len(mean) - 1) // 2], ordered[len(mean) // 2], key=abs)
    reach = np.sqrt(variance + (mean - middle) ** 2)
    varying = np.sort(reach[reach > 0])
    if not len(varying):
        return Scale(float(middle), 0.0, [])
    typical = varying[3 * (len(varying) - 1) // 4]
    sane = reach <= WILD * typical
    weights = count[sane] / count[sane].sum()
    centre = middle + weights @ (mean[sane] - middle)
    scale = np.sqrt(weights @ (variance[sane] + (mean[sane] - centre) ** 2))
    return Scale(float(centre), float(scale), sites[~sane].tolist())


def standardise(
    values: np.ndarray, centre: float, scale: float, linear_up_to: float = LINEAR_UP_TO
) -> np.ndarray:
    """Far values grow only by their logarithm: they keep their order, and cannot blow up a step."""
    scores = values.clip(-_LARGEST, _LARGEST)
    scores -= centre
    scores /= scale
    far = np.flatnonzero((scores > linear_up_to) | (scores < -linear_up_to))
    beyond = np.abs(scores[far]) - linear_up_to
    scores[far] = np.copysign(linear_up_to + np.log1p(beyond), scores[far])
    return scores
