"""The held-out rows of one round, and the agents' predictions on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from elmix.core.seeds import derive_seed
from elmix.el.arrays import Array
from elmix.principals.base import Evidence, Setting

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# With more sites than this, they take turns to be heard.
SITES_A_ROUND = 48
# Rows that name no site get the allowance of this many sites, at most.
NAMELESS_SHARES = 16
# Of a row with a class at each of many positions, such as the pixels of an image.
POSITIONS_A_ROW = 8
# With more classes than this, those that no row of the round has are taken as one.
MOST_CLASSES = 32
# An agent's offset at a site is forgiven up to this many times the usual one.
USUAL_OFFSETS = 5.0
# The weight of the newest round in a running mean.
RATE = 0.2
TINY = 1e-12


class RowSampler:
    """Which rows are heard in a round: the next few of each site, in a seeded order."""

    def __init__(self, setting: Setting, rows_per_site: int) -> None:
        assert setting.sites is not None
        sites = setting.sites.numpy()
        generator = np.random.default_rng(derive_seed(setting.seed, "rota"))
        order = generator.permutation(len(sites))
        named = generator.permutation(np.unique(sites[sites >= 0]))
        self._queues = [order[sites[order] == site] for site in named]
        self._nameless = order[sites[order] < 0]
        self._each = rows_per_site
        self._shares = min(len(setting.sizes), NAMELESS_SHARES)

    def rows(self, round: int) -> Indices:
        count = len(self._queues)
        heard = min(count, SITES_A_ROUND)
        turns = [divmod(turn, count) for turn in range((round - 1) * heard, round * heard)]
        parts = [_next(self._queues[site], turn, self._each) for turn, site in turns]
        return np.concatenate([*parts, _next(self._nameless, round - 1, self._each * self._shares)])


def _next(queue: Indices, turn: int, count: int) -> Indices:
    if len(queue) <= count:
        return queue
    return queue.take(np.arange(turn * count, (turn + 1) * count), mode="wrap")


@dataclass(frozen=True)
class Sample:
    """Outputs are laid out (..., outputs, m). A group is a site's rows, or those with no site."""

    healthy: Mask  # (k,)
    classes: bool
    f: Array  # (k, outputs, m); an unhealthy agent has the median of the others
    y: Array  # (outputs, m), one-hot for classes
    sites: Indices  # (m,), or −1
    homes: Indices  # (m,) the site whose mixture a row scores; rows with no site are dealt out
    groups: Indices  # (g,) sites, or −1
    group_of: Indices  # (m,) into `groups`
    closing: bool  # whether local steps will follow the last mix

    @classmethod
    def of(cls, evidence: Evidence, setting: Setting, closing: bool) -> "Sample":
        assert evidence.predictions is not None
        assert setting.targets is not None and setting.sites is not None
        f, y = evidence.predictions, setting.targets[evidence.rows]
        sites, healthy = setting.sites[evidence.rows].numpy(), evidence.healthy.numpy()
        classes = setting.task.kind == "classification"
        if f.ndim > 3:
            f, y = f.flatten(3), y.flatten(1)
            generator = np.random.default_rng(derive_seed(setting.seed, "spots", evidence.round))
            spots = generator.permutation(y.shape[1])[:POSITIONS_A_ROW].tolist()
            f, y = f[..., spots].transpose(2, 3).flatten(1, 2), y[:, spots].flatten()
            sites = sites.repeat(len(spots))
        if classes and y.min() < 0 <= y.max():  # cross-entropy's mark for "no label"
            f, sites, y = f[:, y >= 0], sites[y.numpy() >= 0], y[y >= 0]
        if classes and f.shape[2] > MOST_CLASSES:
            f, y = _pool_absent_classes(f.double(), y)
        outputs = f.double().numpy().transpose(0, 2, 1).copy()
        if classes:
            outputs -= outputs.mean(1, keepdims=True)
            targets = (np.arange(outputs.shape[1])[:, None] == y.numpy()).astype(np.float64)
        else:
            targets = y.double().numpy().T
        if not healthy.all():
            outputs[~healthy] = median(outputs[healthy])
        dealt = (evidence.round * SITES_A_ROUND + np.arange(len(sites)) % SITES_A_ROUND) % len(f)
        homes = np.where(sites < 0, dealt, sites)
        groups, group_of = np.unique(sites, return_inverse=True)
        return cls(healthy, classes, outputs, targets, sites, homes, groups, group_of, closing)

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.group_of).astype(np.float64)

    @cached_property
    def _members(self) -> Array:
        return (self.group_of[:, None] == np.arange(len(self.groups))).astype(np.float64)

    def totals(self, values: Array) -> Array:
        """(..., m) -> (..., g)"""
        return (values.reshape(-1, len(self.sites)) @ self._members).reshape(*values.shape[:-1], -1)

    def means(self, values: Array) -> Array:
        """Each value replaced with the mean of its group."""
        return (self.totals(values) / self.counts)[..., self.group_of]

    def at_home(self, outputs: Array) -> Array:
        """(k, outputs, m) -> (outputs, m): at each row, what its own agent says."""
        return outputs[self.homes, :, np.arange(len(self.homes))].T

    @cached_property
    def levelled(self) -> Array:
        """The predictions, shifted at each site to the mean output of that site's own agent.

        A few local steps restore a site's own level, so it is no reason to refuse a mix.
        """
        levels = self.totals(self.f) / self.counts  # (k, outputs, g)
        levels -= median(levels[self.healthy])
        sizes = np.sqrt((levels**2).sum(1, keepdims=True))
        levels *= np.minimum(USUAL_OFFSETS * median(sizes[self.healthy]) / (sizes + TINY), 1)
        levels *= (self.groups >= 0) & (self.counts > 1) & self.closing
        shifts = levels[..., self.group_of]
        return self.f - shifts + self.at_home(shifts)

    def losses(self, outputs: Array) -> Array:
        """(..., outputs, m) -> (..., m): cross-entropy, or half the squared error."""
        if not self.classes:
            return ((outputs - self.y) ** 2).sum(-2) / 2
        outputs = outputs - outputs.max(-2, keepdims=True)
        return np.log(np.exp(outputs).sum(-2)) - (outputs * self.y).sum(-2)

    def in_nats(self, losses: Array, best: Array, counts: Array | Indices) -> Array:
        """Summed losses as negative log-likelihoods, with σ² from the best summed loss."""
        if self.classes:
            return losses
        # A few rows say little about σ², so five rows of the usual size are added to them.
        usual = median(best / counts)
        return losses * (counts + 5) / (2 * (best + 5 * usual) + TINY)


def _pool_absent_classes(logits: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    present, renumbered = y.clamp(min=0).unique(return_inverse=True)
    if len(present) == logits.shape[2]:
        return logits, y
    rest = logits.index_fill(2, present, -torch.inf).logsumexp(2, keepdim=True)
    return torch.cat([logits[..., present], rest], 2), renumbered


def median(values: Array) -> Array:
    """Along the first axis. On small arrays `np.median` takes several times as long."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


@dataclass
class Average:
    """Running means, each over the rounds in which its entry was seen."""

    value: Array
    seen: Array

    @classmethod
    def empty(cls, *shape: int) -> "Average":
        return cls(np.zeros(shape), np.zeros(shape))

    def add(self, new: Array, known: Mask | bool = True, columns: Indices | None = None) -> None:
        where = (..., slice(None) if columns is None else columns)
        self.seen[where] += known
        rate = known * np.maximum(1 / np.maximum(self.seen[where], 1), RATE)
        self.value[where] += rate * (new - self.value[where])
