"""Made-up sites whose numbers fill a sliver of their ranges, as under a schema."""

import torch

from elmix.distributed.group import Group
from elmix.federation.sums import Sums
from elmix.private.accountant import mu_for
from elmix.private.learning import STEPS, CommonLearning
from elmix.private.noised import NoisedSums
from elmix.private.outline import Outline, SiteRows

SLIVER = 0.005


def outline_of(classes=0, sites=4):
    return Outline(4, [0, 1, 2], [[-1, 1]] * 3, 1, [] if classes else [[-1, 1]], classes, sites)


def site_rows(site, count, classes=0, seed=0):
    random = torch.Generator().manual_seed(100 * seed + site)
    z = torch.randn(count, 5, generator=random)
    x = torch.cat([SLIVER * z[:, :3] - 0.9, z[:, 3:4] > 0], 1)
    y = z[:, 0] + z[:, 1].abs() + x[:, 3] + 0.3 * site + 0.3 * z[:, 4]
    y = torch.bucketize(y, torch.linspace(1, 2.5, classes - 1)) if classes else y[:, None]
    return SiteRows(site, x, y if classes else SLIVER * y - 0.9)


def learning_on(outline, sites, sums=None, on_spend=lambda spending: None):
    noised = NoisedSums(sums or Sums(Group(None)), [outline.sites], on_spend)
    return CommonLearning(outline, sites, noised, mu_for(4, 1e-5), 0)


def learnt(learning):
    while learning.done < STEPS:
        learning.step()
    return learning.model()


def error(outputs, rows):
    """The share of wrong classes, or the squared error in units of the sliver."""
    if rows.y.is_floating_point():
        return ((outputs - rows.y) / SLIVER).square().mean().item()
    return (outputs.argmax(1) != rows.y).float().mean().item()
