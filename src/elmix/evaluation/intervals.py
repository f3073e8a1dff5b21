"""Conformal intervals, with each error divided by the noise that is usual for such a row.

The errors are those of the training rows out of fold, and of the test rows. They stay at the site:

1. The root of an error's size is regressed on a few ramps of the inputs and of the prediction,
   with a log link and a level for each site. Roots keep a few large errors from deciding it.
   One more slope says how the test rows' errors differ, and fresh rows are taken to be like those.
2. Each site's level is drawn towards the others', as far as its few rows leave it in doubt.
3. The quantiles of the scaled errors come from one histogram over all sites.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat

import numpy as np
import torch
from torch import Tensor, nn

from elmix.agents.agent import Agent
from elmix.core.heartbeat import heartbeat
from elmix.data.federation import Federation
from elmix.distributed.group import Group
from elmix.evaluation.judging import FEWEST_SITES
from elmix.families.numbers import MOST_TARGETS
from elmix.families.tally import FEWEST_ROWS
from elmix.federation.sums import Sums
from elmix.runs.intervals import PREDICTION, Spread, ramp_values
from elmix.tasks.rows import TensorRows, input_tensors, spread_sample

MOST_ROWS = 2048  # of a site's training rows, and as many of its test rows
OWN_LEVEL_ROWS = 5  # a site with fewer gets the usual level, so that its file shows no row's error
INPUT_KNOTS = (-3.0, -1.0, 0.0, 1.0, 3.0)  # in standard deviations
PREDICTION_KNOTS = (-3.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 5.0)
MOST_RAMPS, CLEAR = 16, 3.0  # of the inputs, and the standard errors by which each must show
NOISE = 0.25  # about the variance of a root over its mean; it is 0.18 for normal errors
RIDGE, STEPS = 40.0, 5  # the slopes' prior, as a number of rows, and the steps of the regression
COVERAGES = (*(n / 20 for n in range(1, 20)), 0.96, 0.97, 0.98, 0.99, 0.995, 0.999)
EDGES = np.linspace(-6, 6, 481)  # of the logarithms of the scaled errors

Ramps = list[tuple[int, float, float]]


@dataclass(frozen=True)
class Errors:
    """Of one target at one site, in the model's units."""

    inputs: np.ndarray
    predicted: np.ndarray
    roots: np.ndarray  # of the errors' sizes
    is_test: np.ndarray


@torch.no_grad()
def calibrate(
    federation: Federation,
    members: Sequence[Agent],
    sums: Sums,
    stand_ins: Sequence[nn.Module | None] | None = None,
) -> dict[str, list[Spread]]:
    """Collective, before the models learn from the test rows. By hosted site, for each target.

    The errors of `stand_ins` are taken in place of those that the test would flatter.
    """
    task, blueprint = federation.task, federation.task.blueprint
    is_fit = sums.totals_only and federation.encoding and task.target_scale
    if not (is_fit and blueprint) or blueprint.alone or task.outputs > MOST_TARGETS:
        return {}
    sites = len(federation.names)
    if sums.group.absent:  # the same totals with and without a site would give its share
        sums, sites = Sums(Group()), len(members)
    tested = np.array([len(agent.site.test) >= FEWEST_ROWS for agent in members], np.int64)
    uses_tests = sums.total("sites with errors", tested[:, None]).item() >= min(FEWEST_SITES, sites)
    found = [
        _errors(agent, model or agent.model, bool(uses_tests and own))
        for agent, model, own in zip(members, stand_ins or repeat(None), tested, strict=False)
    ]
    # A sum over a rare input belongs to few rows, and a later time lies beyond every ramp.
    skipped = {*blueprint.unshared, *blueprint.linear, *(n for n, _ in federation.times)}
    inputs = [n for n in range(task.input_shape[0]) if n not in skipped]
    each = [fit_spreads([own[n] for own in found], inputs, sums) for n in range(task.outputs)]
    if not all(each):
        return {}
    return {agent.site.name: [own[n] for own in each] for n, agent in enumerate(members)}


def _errors(agent: Agent, model: nn.Module, with_tests: bool) -> list[Errors]:
    def predicted(rows: TensorRows) -> Tensor:
        rows = agent.placed(rows)
        return model(rows.x, rows.fold).cpu()  # the test rows have no fold

    sides = [agent.site.train, agent.site.test][: 1 + with_tests]
    parts = [spread_sample(rows, MOST_ROWS) for rows in sides]
    outputs = torch.cat([predicted(rows) for rows in parts]).double().numpy()
    x = torch.cat([input_tensors(rows.x)[0] for rows in parts]).cpu().numpy()
    roots = np.abs(torch.cat([rows.y for rows in parts]).cpu().numpy() - outputs) ** 0.5 + 1e-6
    is_test, kept = np.arange(len(x)) >= len(parts[0]), np.isfinite(roots).all(1)
    x, is_test = x[kept], is_test[kept]
    heartbeat.beat()
    return [Errors(x, *own, is_test) for own in zip(outputs[kept].T, roots[kept].T, strict=True)]


def fit_spreads(sites: Sequence[Errors], inputs: Sequence[int], sums: Sums) -> list[Spread]:
    """Collective: one for each of the hosted `sites`, or none if all have too few rows together."""
    ramps = _choose_ramps(sites, inputs, sums)
    ramps += [(PREDICTION, *ends) for ends in pairwise(PREDICTION_KNOTS)]
    terms = [np.c_[ramp_values(ramps, s.inputs, s.predicted), s.is_test] for s in sites]
    slopes = _regress(terms, [site.roots for site in sites], len(ramps) + 1, sums)
    scaled = [site.roots / np.exp(own @ slopes) for site, own in zip(sites, terms, strict=True)]
    usual, doubt = _pool_levels(scaled, sums)

    def level(total: np.ndarray, rows: int) -> np.ndarray:
        if rows < OWN_LEVEL_ROWS:
            return np.full_like(total, usual)
        return usual + (np.log(total.clip(1e-300) / rows) - usual) * rows / (rows + doubt)

    counts = np.zeros(len(EDGES) - 1, np.int64)
    for own in scaled:  # each row is measured against the site's other rows, as a fresh one is
        logs = 2 * (np.log(own) - level(own.sum() - own, len(own) - 1))
        counts += np.histogram(logs.clip(EDGES[0], EDGES[-1]), EDGES)[0]
    quantiles = _quantiles(sums.total("error histogram", counts[None]))
    levels = [level(own.sum(keepdims=True), len(own)).item() + slopes[-1].item() for own in scaled]
    return [Spread(own, ramps, slopes[:-1].tolist(), quantiles) for own in levels if quantiles[1:]]


def _choose_ramps(sites: Sequence[Errors], inputs: Sequence[int], sums: Sums) -> Ramps:
    """Those along which the noise clearly changes within the sites."""
    ramps = [(n, *ends) for n in inputs for ends in pairwise(INPUT_KNOTS)]
    if not ramps:
        return []
    share = np.zeros((2, len(ramps)), np.float32)
    for site in sites:
        values = _centred(ramp_values(ramps, site.inputs, site.predicted))
        share += np.stack([_pulls(site.roots) @ values, np.square(values).sum(0)])
        heartbeat.beat()
    pull, size = sums.total("errors by input", share[None])
    evidence = np.abs(pull) / np.sqrt(NOISE * size.clip(1e-3))
    best = np.argsort(-evidence, kind="stable")[:MOST_RAMPS]
    return [ramps[n] for n in sorted(best) if evidence[n] > CLEAR]


def _regress(terms: list[np.ndarray], roots: list[np.ndarray], size: int, sums: Sums) -> np.ndarray:
    """A gamma regression by Fisher scoring, whose information stays the same at every step."""
    terms = [_centred(own) for own in terms]
    gram = sum((own.T @ own for own in terms), np.zeros((size, size)))
    share = np.append(gram, sum(map(len, terms)))
    *cells, rows = sums.total("error regression", share[None])
    gram = np.reshape(cells, (size, size))
    prior = RIDGE * (gram.diagonal() / max(rows, 1)).clip(0.01)
    slopes = np.zeros(size)
    for _ in range(STEPS):
        pull = np.zeros(size)
        for own, root in zip(terms, roots, strict=True):
            pull += _pulls(root / np.exp(own @ slopes)) @ own
        pull = sums.total("error regression", pull[None]) - prior * slopes
        slopes = slopes + np.linalg.solve(gram + np.diag(prior), pull)
    return slopes


def _pool_levels(scaled: list[np.ndarray], sums: Sums) -> tuple[float, float]:
    """The usual level, and how many of a site's own rows it is worth, by empirical Bayes."""
    share = np.zeros(4)
    for own in filter(len, scaled):
        level, weight = np.log(own.mean()), len(own) / (len(own) + 20)
        share += weight * np.array([1, level, level**2, NOISE / len(own)])
    weight, *moments = sums.total("error levels", share[None])
    usual, square, by_chance = np.divide(moments, weight or 1).tolist()
    return usual, NOISE / max(square - usual**2 - by_chance, 0.002)


def _quantiles(counts: np.ndarray) -> list[tuple[float, float]]:
    """Each is the ⌈coverage · (n + 1)⌉th of the n scaled errors, if a few still lie above it."""
    below, rows = np.append(0, counts.cumsum()), counts.sum()
    quantiles = [(0.0, 0.0)]
    for coverage in COVERAGES:
        if (rank := np.ceil(coverage * (rows + 1))) <= rows - FEWEST_ROWS:
            end = below.searchsorted(rank)
            bounds = slice(end - 1, end + 1)
            factor = np.exp(np.interp(rank, below[bounds], EDGES[bounds]))
            quantiles.append((coverage, float(factor)))
    return quantiles


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.sum(0) / max(len(values), 1)


def _pulls(roots: np.ndarray) -> np.ndarray:
    """How far each is above the site's mean, with a limit to what one wild row can do."""
    return (roots * len(roots) / (roots.sum() or 1) - 1).clip(max=3)
