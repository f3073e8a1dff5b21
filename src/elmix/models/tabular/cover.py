"""Keeping single rows and sites out of the summed gradient of `model=tabular`.

A feature's row of the gradient comes only from the rows that have that feature, however large the
batch. In the first layer that is enough numbers to rebuild a row from.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from elmix.config.tuning import FOLDS, Tuning
from elmix.federation.cover import AIMED_MARGIN
from elmix.models.tabular.features import bin_middles, count_inputs
from elmix.tasks.rows import Rows
from elmix.tasks.site_model import Blueprint

# Of the rows. A step has some 300, so a commoner feature is hardly ever one row's alone.
RARE = 0.03
NARROWER = (32, 16, 8)
FEW_ROWS = 2000  # in all. With more, a narrower network would cost the large sites too much.


def count_unusual_sites(sites: Sequence[Rows], counts: Tensor, tuning: Tuning) -> Tensor:
    """(inputs,): how many of these sites have a row outside the input's fullest bin in `counts`."""
    usual, found = counts.argmax(1, keepdim=True), torch.zeros(len(counts), dtype=torch.int64)
    for rows in sites:
        _, own = count_inputs([rows], len(counts), tuning)
        found += own.gather(1, usual)[:, 0] < len(rows)
    return found


def covered(
    blueprint: Blueprint, counts: Tensor, sites: Tensor, sizes: Sequence[int], tuning: Tuning
) -> Blueprint:
    """From the inputs' histograms, and the totals of `count_unusual_sites`."""
    shares, middles = counts.double() / counts[0].sum(), bin_middles(tuning)
    rare = (1 - shares.amax(1) < RARE).tolist()
    spans: dict[int, tuple[float, float]] = {}
    for source, start, end, _ in blueprint.pieces:
        sides = torch.stack([middles > start, middles < end]).double()
        rare[source] = True
        rare.append(bool((sides @ shares[source]).min() < RARE))
        mean = blueprint.means[source]
        if not rare[-1] and mean - tuning.clip <= start and end <= mean + tuning.clip:
            spans[source] = spans.get(source, (start, end))[0], end
    # A number less its ramps would be zero for all but its most extreme rows. Between the knots of
    # common ramps it is their sum, which tells nothing more and is quicker to learn from.
    for source in spans:
        rare[source] = False
    sources = [*range(len(shares)), *(source for source, *_ in blueprint.pieces)]
    lone = [len(sizes) > 1 and sites[source] < 2 for source in sources]
    return replace(
        blueprint,
        unshared=[n for n, is_lone in enumerate(lone) if is_lone],
        linear=[n for n in range(len(sources)) if rare[n] or lone[n]],
        spans=[(source, *span) for source, span in spans.items()],
        cover=sum(sizes) - max(sizes) if len(sizes) > 2 else None,
    )


def narrowed(width: int, blueprint: Blueprint, features: int, outputs: int) -> int:
    """The widest network whose gradient the rows of all sites but the largest can fill."""
    if blueprint.cover is None or blueprint.rows >= FEW_ROWS:
        return width
    ranks = {each: min(features, FOLDS * (each + 2 * outputs)) for each in (width, *NARROWER)}
    fitting = [each for each, rank in ranks.items() if AIMED_MARGIN * rank <= blueprint.cover]
    return max(fitting, default=NARROWER[-1])
