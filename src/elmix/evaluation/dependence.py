"""Whether rows at different sites share something that the split ignores, such as a day.

The common model would learn that day from the other sites, so no held-out row would be fresh.

Each site sums up how its targets vary with random features of its inputs, once on each half of its
folds, and takes away the other sites' mean. If rows are independent, these two departures are
unrelated, or alike where the site is unusual. If all sites have the same days, a day that is in one
half here is missing from the other half, so the two departures run against each other.
"""

from dataclasses import replace
from math import pi

import torch
import torch.nn.functional as F
from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.core.heartbeat import heartbeat
from elmix.data.federation import Federation, Site
from elmix.federation.sums import Sums
from elmix.runs.records import Verdict
from elmix.tasks.rows import input_tensors, spread_sample
from elmix.tasks.task import Task

FEATURES = 128  # random Fourier features (Rahimi and Recht, 2007)
FREQUENCY = 3.0  # radians for the usual distance of a row from its site's centre
MOST_ROWS = 1024  # of a site
FEWEST_ROWS = 4 * FEATURES  # beside the largest site's, so that they outnumber the totals
RIDGE, CLIP = 3.0, 2.5  # of a site's linear fit, and of its residuals in deviations
CLEAR = 4.0  # standard errors

WARNING = (
    "Rows at different sites seem to share something that the split ignores, such as a day or a"
    " patient. The test errors then flatter the models, so expect about the errors alone on new"
    " ones. To be safe, each site takes at least half of its predictions from the model that it"
    " trained alone. Put that column in the table, and name it with --time or --group."
)
_UNTOLD = "The test cannot tell whether joining paid, because the sites' rows are not independent."

Half = tuple[Tensor, Tensor]  # inputs less the site's mean, and targets


def rows_are_linked(federation: Federation, agents: Agents, sums: Sums) -> bool:
    """Collective."""
    task, sizes = federation.task, sorted(min(size, MOST_ROWS) for size in agents.sizes)
    if not (sums.totals_only and task.blueprint) or task.blueprint.alone:
        return False
    # The same totals with and without a site would give its share.
    if sums.group.absent or sum(sizes[:-1]) < FEWEST_ROWS:
        return False
    sites = [halves for site in federation.sites if (halves := _halves(site, task))]
    inputs = torch.Size(task.input_shape).numel()
    return link_score(sites, inputs, sums, agents.seed_of("linked rows")) > CLEAR


def link_score(sites: list[list[Half]], inputs: int, sums: Sums, seed: int) -> float:
    """Collective: by how many standard errors the halves run against each other."""
    spreads = [[len(x), x.square().sum().item()] for halves in sites for x, _ in halves]
    rows, squares = sums.total("linked rows", _shares(spreads, 2)).tolist()
    if not squares:
        return 0.0
    generator = torch.Generator().manual_seed(seed)
    waves = torch.randn(inputs, FEATURES, generator=generator).double()
    waves *= FREQUENCY * (rows / squares) ** 0.5
    phases = 2 * pi * torch.rand(FEATURES, generator=generator)

    own, variances = torch.zeros(len(sites), 2, FEATURES + 1, dtype=torch.float64), []
    for share, halves in zip(own, sites, strict=True):
        terms = [_terms((x @ waves + phases).cos(), x, y) for x, y in halves]
        share.copy_(torch.stack([F.pad(half, (0, 1), value=1).sum(0) for half in terms]))
        first, second = (half.T @ half for half in terms)
        variance = (first * second).sum() / (first.trace() * second.trace()).clamp(1e-300)
        variances.append(variance.item())
        heartbeat.beat()
    others = sums.total("linked rows", own) - own
    departures = own[..., :-1] / own[..., -1:] - others[..., :-1] / others[..., -1:]
    cosines = F.cosine_similarity(departures[:, 0], departures[:, 1], dim=-1)
    # A site whose targets never vary departs in no way of its own.
    found = [[1, c, v] for c, v in zip(cosines.tolist(), variances, strict=True) if v > 0]
    count, cosine, spread = sums.total("linked rows", _shares(found, 3)).tolist()
    # Each departure is from the others' mean, so the cosines are slightly alike.
    return -cosine / (spread * count / (count - 1)) ** 0.5 if count > 1 else 0.0


def untold(verdict: Verdict | None) -> Verdict | None:
    """Linked rows favour the common model, so only a finding against it stands."""
    if verdict is None or verdict.finding not in ("gain", "no_difference"):
        return verdict
    return replace(verdict, sentence=_UNTOLD, gain=None, low=None, high=None, finding=None)


def _halves(site: Site, task: Task) -> list[Half]:
    rows = site.heldout and spread_sample(site.heldout, MOST_ROWS)
    if not rows or rows.fold is None:
        return []
    x, y = input_tensors(rows.x)[0].cpu().flatten(1).double(), rows.y.cpu()
    y = F.one_hot(y, task.outputs) if not y.is_floating_point() and y.dim() == 1 else y
    x, y = x - x.mean(0), y.reshape(len(x), -1).double()
    sides = [rows.fold.cpu() % 2 == side for side in (0, 1)]
    return [(x[side], y[side]) for side in sides] if all(s.sum() > 1 for s in sides) else []


def _terms(features: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """(rows, FEATURES). Sites differ most in levels and slopes, which would hide the rest."""
    x, y = x - x.mean(0), y - y.mean(0)
    residuals = torch.linalg.solve(x @ x.T + RIDGE * torch.eye(len(x)), y)
    residuals = (residuals / residuals.std(0).clamp(min=1e-12)).clamp(-CLIP, CLIP)
    return (features - features.mean(0)) * residuals[:, torch.arange(FEATURES) % y.shape[1]]


def _shares(values: list[list[float]], width: int) -> Tensor:
    return torch.tensor(values, dtype=torch.float64).reshape(-1, width)
