"""A site's own model, on top of the common one. It never leaves the site, so it needs no noise.

A ridge model corrects the common one, and extremely randomised trees (Geurts et al., 2006) correct
that in turn. Out-of-fold predictions blend the three stages. Each works on means: encoded
targets, or the probabilities of classes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from elmix.private.common import WIDTH, Common
from elmix.private.forest import Forest, grow
from elmix.private.outline import Outline, SiteRows
from elmix.private.ridge import Ridge

FOLDS = 5
_PULL = 10.0  # rows' worth of belief that the parts deserve equal shares
_LEAST = 1e-3  # probability


class Personal(nn.Module):
    """As built, it is the common model at a new site. Only that is covered by the guarantee."""

    site: Tensor  # whose level the common model adds, or −1
    level: Tensor  # which the site adds to that

    def __init__(self, outline: Outline | Mapping[str, Any]) -> None:
        super().__init__()
        self.outline = outline = outline if isinstance(outline, Outline) else Outline(**outline)
        self.common, self.ridge = Common(outline), Ridge(outline, WIDTH)
        self.forest = Forest(outline.outputs)
        self.register_buffer("site", torch.tensor(-1))
        self.register_buffer("level", torch.zeros(outline.outputs))
        self.shares = nn.Parameter(torch.tensor([1.0, 0, 0]))

    def forward(self, x: Tensor) -> Tensor:
        """(rows, inputs) to encoded targets, or to logits."""
        taught, hidden = self.taught(x)
        ridge, seen = taught + self.ridge(x, taught, hidden), torch.cat([x, taught], 1)
        parts = taught + self.level, ridge, ridge + self.forest(seen)
        mean = torch.stack(parts, -1) @ self.shares
        return mean.clamp(min=_LEAST).log().log_softmax(1) if self.outline.classes else mean

    def fix_for_export(self) -> None:
        """Drops the other sites' levels, and leaves no branch that depends on a tensor."""
        site = int(self.site)
        self.common.levels = self.common.levels[site : site + 1].clone()
        del self.site
        vars(self)["site"] = min(site, 0)
        self.forest.fix_depth()

    def taught(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The common model's mean, and its hidden units."""
        common = self.common
        _, hidden, scores = common.run(common.features(x), self.site if self.site >= 0 else None)
        taught = scores.softmax(1) if self.outline.classes else common.unscaled(scores)
        return taught, hidden * common.head.any()  # untrained units know nothing of the scales


@torch.no_grad()
def fit_at_home(outline: Outline, common: Common | None, rows: SiteRows, seed: int) -> Personal:
    """Not collective. Without `common`, it is the model that the site would have had alone.

    The common model has seen these rows, which would flatter it out of fold. But its clip and noise
    keep it from fitting single rows, and the rows that test the result are new to both models.
    """
    model, x = Personal(outline), rows.x
    if common is not None:
        model.common.load_state_dict(common.state_dict())
    if not len(x):
        return model
    model.site.fill_(rows.site)
    y = F.one_hot(rows.y, outline.classes).float() if outline.classes else rows.y
    taught, hidden = model.taught(x)
    model.level[:] = (y - taught).mean(0)
    fold = _folds(rows, seed)
    if not fold.any():  # one row, on which nothing else can be tried
        return model
    members = taught + model.ridge.fit(x, taught, hidden, y - taught, fold)
    ridge, seen = members[fold, torch.arange(len(x))], torch.cat([x, taught], 1)
    model.forest, corrections = grow(seen, y - members, fold, seed)
    parts = taught + model.level, ridge, ridge + corrections
    model.shares[:] = _blend(torch.stack(parts, -1), y)
    return model


def _folds(rows: SiteRows, seed: int) -> Tensor:
    """Whole groups, unless there is only one."""
    units = torch.arange(len(rows.x))
    if rows.groups is not None and len(rows.groups.unique()) > 1:
        units = rows.groups.unique(return_inverse=True)[1]
    order = np.random.default_rng(seed).permutation(int(units.max()) + 1)
    return torch.from_numpy(order)[units] % FOLDS


def _blend(parts: Tensor, y: Tensor) -> Tensor:
    """Shares that add up to 1, from the parts' (rows, outputs, parts) of unseen rows."""
    errors = (parts - y[..., None]).flatten(0, 1).double()
    covariance = errors.T @ errors
    covariance += covariance.diagonal().min() * _PULL / len(y) * torch.eye(3)
    first, second = (torch.combinations(torch.arange(101), with_replacement=True) / 100).double().T
    shares = torch.stack([first, second - first, 1 - second], 1)
    return shares[((shares @ covariance) * shares).sum(1).argmin()]
