"""The held-out principal: each site mixes its own model, its peers' and everyone's.

The last two are offered to it in every round, and its held-out rows say how much of each it takes.
So a site runs three models, however many sites there are.
"""

import numpy as np
import torch
from torch import Tensor

from elmix.config.principals import HeldoutOptions
from elmix.core.seeds import derive_seed
from elmix.core.serialization import Tree
from elmix.el.arrays import Array
from elmix.errors import InputError
from elmix.principals.base import Decision, Evidence, Holder, Principal, Setting
from elmix.principals.evidence import HeldoutSummary, IgnoredSites
from elmix.principals.heldout.by_scores import DOUBTED, ByScores
from elmix.principals.heldout.peers import Peers
from elmix.principals.heldout.sampling import FEWEST_SENT, next_rows
from elmix.principals.heldout.shares import Shares
from elmix.principals.heldout.statistics import Average, Mask, normalised
from elmix.principals.heldout.summary import EVERYONE, OWN, PEERS, SHAPES, checked, summarise
from elmix.principals.heldout.trust import Trust

# Sites may need the same features although their labels differ. So in a classifier, everyone's
# model supplies this share of the peers' body.
COMMON_BODY = 0.5


class Heldout(Principal):
    needs_heldout = True
    makes_offers = True
    judges_at_sites = True
    uses_side = True
    without_side = "a site's peers are found from the models alone."

    def __init__(self, options: HeldoutOptions) -> None:
        self.options = options
        self.closing_share = options.closing

    def without_models(self) -> Principal:
        return ByScores(self.options.alpha)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        targets, task = setting.targets, setting.task
        self._classes = classes = task.family.categorical
        if targets is not None and not classes and targets.shape[1] != task.outputs:
            raise InputError(
                f"principal=heldout needs a target for each output, but the model has"
                f" {task.outputs} outputs and the data {targets.shape[1]} targets"
            )
        self._sizes, self._rows = setting.sizes.double().numpy(), _rows_by_site(setting)
        self._peers = Peers(setting)
        self._shares = Shares(self._sizes, classes, self.options.alpha)
        outputs = task.outputs if classes else None
        self._trust = Trust(self._sizes, self._rows, outputs)
        self._ignored = IgnoredSites()

    def offers(self, evidence: Evidence) -> list[Decision]:
        assert evidence.sample is not None
        sample, healthy = evidence.sample.double().numpy(), evidence.healthy.numpy()
        self._trust.observe_models(sample, evidence.active.numpy())
        self._peers.observe(sample, self._everyone(healthy), healthy)
        offered = self._peers_rows(healthy), self._everyone(healthy)
        wholly = (np.eye(3)[[offer] * len(sample)] for offer in (PEERS, EVERYONE))
        mixed = (self._mixed(shares, *offered) for shares in wholly)
        return [Decision(p, body=body) for p, body in mixed]

    def site_rows(self, round: int, holder: Holder) -> Tensor | None:
        if holder.at_site and holder.rows < FEWEST_SENT:
            return None
        rows = next_rows(holder.site, holder.rows, round - 1, self._most, holder.seed)
        return torch.from_numpy(rows)

    def summarise(
        self, round: int, holder: Holder, predictions: Tensor, targets: Tensor
    ) -> dict[str, Tensor]:
        seed = derive_seed(holder.seed, "summary", round)
        summary = summarise(predictions, targets, bool(self.options.closing), seed)
        return {name: torch.from_numpy(value) for name, value in vars(summary).items()}

    def decide(self, evidence: Evidence) -> Decision:
        healthy, trust = evidence.healthy.numpy(), self._trust
        if summaries := self._summaries(evidence):
            sites, each = np.array(list(summaries)), summaries.values()
            fields = (np.array([vars(one)[name] for one in each], np.float64) for name in SHAPES)
            sums = HeldoutSummary(*fields)
            self._shares.observe(sites, sums)
            trust.observe_rows(sites, sums)
            trust.judge(sums, evidence.active.numpy())

        offered = self._peers_rows(healthy), self._everyone(healthy)
        trusted = trust.sound * trust.credible * healthy
        shares = self._shares.choose(*offered, trust.credible, trusted > DOUBTED)
        # As far as an agent is broken, it starts again from everyone's model.
        whole = trust.sound**2 * healthy
        shares *= whole[:, None]
        shares[:, EVERYONE] += 1 - whole
        p, body = self._mixed(shares, *offered)
        statistics = {
            "own_weight": p.diagonal().mean().item(),
            "peers_share": shares[:, PEERS].mean().item(),
        }
        return Decision(p, None, torch.from_numpy(trusted), statistics, body)

    def state(self) -> Tree:
        averages = {
            name: {"value": torch.tensor(average.value), "seen": torch.tensor(average.seen)}
            for name, average in self._averages().items()
        }
        return {**averages, "verdicts": torch.tensor(self._trust.verdicts)}

    def restore(self, state: Tree) -> None:
        self._trust.verdicts = state["verdicts"].cpu().numpy().copy()
        for name, average in self._averages().items():
            if name in state:  # an earlier rule kept other means, so these start afresh
                average.value = state[name]["value"].cpu().numpy().copy()
                average.seen = state[name]["seen"].cpu().numpy().copy()

    def _averages(self) -> dict[str, Average]:
        """By their keys in a checkpoint, which must stay whatever the attributes are called."""
        return {
            "cosines": self._peers.cosines,
            "errors": self._shares.errors,
            "remoteness": self._trust.remoteness,
            "regret": self._trust.regret,
            "moments": self._trust.moments,
        }

    @property
    def _most(self) -> int:
        """The rows on which a site is judged in a round, if it has so many."""
        return max(self.options.rows_per_site, FEWEST_SENT)

    def _everyone(self, healthy: Mask) -> Array:
        """(k,)"""
        return normalised(self._sizes * healthy * (self._trust.sound * self._trust.credible) ** 2)

    def _peers_rows(self, healthy: Mask) -> Array:
        """(k, k). Sites whose labels contradict the rest may still learn from one another."""
        credible = self._trust.credible
        allowed = np.minimum(credible / credible[:, None], 1) * self._trust.sound
        return self._peers.rows(self._sizes * healthy * allowed**2)

    def _mixed(self, shares: Array, peers: Array, everyone: Array) -> tuple[Tensor, Tensor | None]:
        """P, and the body's rows if they differ."""
        p = shares[:, PEERS, None] * peers + shares[:, EVERYONE, None] * everyone
        p[np.diag_indices_from(p)] += shares[:, OWN]
        if not (self._classes and self.setting.has_head and shares[:, PEERS].any()):
            return torch.from_numpy(p), None
        body = p + COMMON_BODY * shares[:, PEERS, None] * (everyone - peers)
        return torch.from_numpy(p), torch.from_numpy(body.clip(min=0))

    def _summaries(self, evidence: Evidence) -> dict[int, HeldoutSummary]:
        """Those of the agents that trained, if an honest site could have sent them."""
        summaries, active = {}, evidence.active.tolist()
        for site, sent in sorted(evidence.summaries.items()):
            summary = checked(sent, min(self._rows[site], self._most), self._classes)
            if summary is None:
                self._ignored.add(site, evidence.round)
            elif active[site] and summary.rows >= 1:
                summaries[site] = summary
        return summaries


def _rows_by_site(setting: Setting) -> Array:
    """The held-out rows on which each site can be judged. Those that name no site count for all."""
    if setting.sites is not None:
        counts = np.bincount(setting.sites.numpy() + 1, minlength=len(setting.sizes) + 1)
        return counts[1:] + counts[0]
    assert setting.site_rows is not None
    if setting.site_rows.max() < FEWEST_SENT:
        raise InputError(
            f"principal=heldout with heldout_at=sites needs a site with at least {FEWEST_SENT}"
            " held-out rows, because sums over fewer would give the rows away; raise"
            " data.heldout_share"
        )
    return setting.site_rows.where(setting.site_rows >= FEWEST_SENT, 0).numpy()
