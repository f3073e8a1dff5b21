"""A site's own model, on top of the common one. It never leaves the site, so it needs no noise.

A ridge model corrects the common one, and extremely randomised trees (Geurts et al., 2006) correct
that in turn. Other trees predict the target by themselves. Out-of-fold predictions blend them all.
Each part works on means: encoded targets, or the probabilities of classes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import nnls
from torch import Tensor, nn

from elmix.core.heartbeat import heartbeat
from elmix.private.common import Common
from elmix.private.forest import Forest, grow
from elmix.private.outline import Outline, SiteRows

FOLDS = 5
_PENALTIES = torch.logspace(-1, 4, 11, dtype=torch.float64)
_REACH = 5.0  # of a standardised input
_TEACHER, _HIDDEN = 3.0, 3.0  # the ridge model's priors on the common output and hidden units
_PULL = 10.0  # rows' worth of belief that the parts deserve equal shares
_LEAST = 1e-3  # probability


class Personal(nn.Module):
    """As built, it is the common model at a new site. Only that is covered by the guarantee."""

    site: Tensor  # whose level the common model adds, or −1
    centre: Tensor  # of what the ridge model reads
    scale: Tensor
    slopes: Tensor
    level: Tensor

    def __init__(self, outline: Outline | Mapping[str, Any]) -> None:
        super().__init__()
        self.outline = outline if isinstance(outline, Outline) else Outline(**outline)
        self.common, outputs = Common(self.outline), self.outline.outputs
        size = self.outline.inputs + outputs + len(self.common.head)
        self.register_buffer("site", torch.tensor(-1))
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("scale", torch.zeros(size))
        self.register_buffer("slopes", torch.zeros(size, outputs))
        self.register_buffer("level", torch.zeros(outputs))
        self.corrections, self.trees = Forest(outputs), Forest(outputs)
        self.shares = nn.Parameter(torch.tensor([1.0, 0, 0, 0]))

    def forward(self, x: Tensor) -> Tensor:
        """(rows, inputs) to encoded targets, or to logits."""
        taught, seen, read = self.read(x)
        level = taught + self.level
        ridge = level + self.standardised(read) @ self.slopes
        parts = level, ridge, ridge + self.corrections(seen), self.trees(seen)
        mean = torch.stack(parts, -1) @ self.shares
        return mean.clamp(min=_LEAST).log().log_softmax(1) if self.outline.classes else mean

    def read(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The common model's mean, what the trees see, and what the ridge model reads."""
        common = self.common
        _, hidden, scores = common.run(common.features(x), self.site if self.site >= 0 else None)
        taught = scores.softmax(1) if self.outline.classes else common.unscaled(scores)
        return taught, torch.cat([x, taught], 1), torch.cat([x, taught, hidden], 1)

    def standardised(self, read: Tensor) -> Tensor:
        return ((read - self.centre) * self.scale).clamp(-2 * _REACH, 2 * _REACH)


@torch.no_grad()
def fit_at_home(outline: Outline, common: Common | None, rows: SiteRows, seed: int) -> Personal:
    """Not collective. Without `common`, it is the model that the site would have had alone."""
    model = Personal(outline)
    if common is not None:
        model.common.load_state_dict(common.state_dict())
    if not len(rows.x):
        return model
    model.site.fill_(rows.site)
    y = F.one_hot(rows.y, outline.classes).float() if outline.classes else rows.y
    taught, seen, read = model.read(rows.x)
    model.level[:] = (y - taught).mean(0)
    fold = _folds(rows, seed)
    if not fold.any():  # one row, on which nothing else can be tried
        return model
    _standardise(model, read)
    level = taught + model.level
    model.slopes[:], unseen = _ridge(model.standardised(read), y - level, fold)
    ridge = level + model.standardised(read) @ model.slopes
    model.corrections, corrections = grow(seen, y - ridge, fold, seed)
    model.trees, trees = grow(seen, y, fold, seed + 1)
    parts = [level, level + unseen, level + unseen + corrections, trees]
    model.shares[:] = _blend(torch.stack(parts, -1), y)
    return model


def _folds(rows: SiteRows, seed: int) -> Tensor:
    """Whole groups, unless there is only one."""
    units = torch.arange(len(rows.x))
    if rows.groups is not None and len(rows.groups.unique()) > 1:
        units = rows.groups.unique(return_inverse=True)[1]
    order = np.random.default_rng(seed).permutation(int(units.max()) + 1)
    return torch.from_numpy(order)[units] % FOLDS


def _standardise(model: Personal, read: Tensor) -> None:
    """By the site's own rows. What is constant there gets a scale of zero."""
    outline, deviation = model.outline, read.std(0)
    inputs, end = outline.inputs, outline.inputs + outline.outputs
    scale = torch.ones_like(deviation)
    scale[outline.numbers] = 1 / deviation[outline.numbers]
    scale[inputs:end] = _TEACHER / deviation[inputs:end].norm()
    scale[end:] = _HIDDEN / deviation[end:].norm()
    if not model.common.head.any():
        scale[inputs:] = 0
    model.centre[:] = read.mean(0)
    model.scale[:] = scale.where(scale.isfinite() & (read.amax(0) > read.amin(0)), 0)


def _ridge(x: Tensor, y: Tensor, fold: Tensor) -> tuple[Tensor, Tensor]:
    """Slopes and out-of-fold predictions, averaged over penalties by how well each does."""
    slopes, used = torch.zeros(x.shape[1], y.shape[1]), x.any(0)
    x, y = x[:, used].double(), y.double()

    def path(rows: Tensor) -> Tensor:
        heartbeat.beat()
        u, s, v = torch.linalg.svd(x[rows] - x[rows].mean(0), full_matrices=False)
        return v.T @ ((s / (s**2 + _PENALTIES[:, None]))[..., None] * (u.T @ y[rows]))

    unseen = y.new_empty(len(_PENALTIES), *y.shape)
    for each in fold.unique():
        out = fold == each
        unseen[:, out] = (x[out] - x[~out].mean(0)) @ path(~out) + y[~out].mean(0)
    errors = (unseen - y).square().sum((1, 2)).clamp(min=1e-300)
    weights = (-len(y) / 4 * errors.log()).softmax(0)
    slopes[used] = torch.tensordot(weights, path(fold >= 0), 1).float()
    return slopes, torch.tensordot(weights, unseen, 1).float()


def _blend(parts: Tensor, y: Tensor) -> Tensor:
    """Shares that add up to 1, from the parts' (rows, outputs, parts) of unseen rows."""
    errors = (parts - y[..., None]).flatten(0, 1).double()
    covariance = errors.T @ errors
    least = covariance.diagonal().min().clamp(min=1e-12 * covariance.max().item() + 1e-300)
    covariance = covariance / least + torch.eye(len(covariance)) * _PULL / len(y)
    # The least of wᵀCw − 2 Σw over w ≥ 0 is, but for its size, the least of wᵀCw on the simplex.
    root = torch.linalg.cholesky(covariance)
    shares = torch.from_numpy(nnls(root.T, torch.linalg.solve(root, root.new_ones(len(root))))[0])
    return shares / shares.sum()
