"""The rows behind each sum of gradients: enough to learn from, and too many to be read back."""

from collections import Counter
from math import ceil, prod

import numpy as np

from elmix.agents.hosted import Agents
from elmix.agents.recipe import step_rows
from elmix.config.schema import Config
from elmix.core.seeds import derive_seed
from elmix.data.federation import Federation
from elmix.distributed.layout import Layout
from elmix.exchange.flat import FlatModels
from elmix.federation.cover import (
    AIMED_MARGIN,
    LEAST_MARGIN,
    Batches,
    hides_sites,
    require_other_sites,
)
from elmix.federation.sums import Sums

SKIPPED = 4096  # batches at most, when the members change


class StepBatches:
    def __init__(self, config: Config, agents: Agents, federation: Federation, sums: Sums) -> None:
        self._agents, self._sums, self._federation = agents, sums, federation
        self._absent = sums.group.absent
        sizes, rank = np.array(agents.sizes), gradient_rank(agents.flat)
        batch, k, rows = agents.config.batch_size or sizes.max(), len(sizes), None
        assert batch != "auto"
        if sums.totals_only and config.agent.batch_size == "auto" and not agents.loader_batch:
            # Two sites cannot hide from each other, however many rows they take.
            rank, rows = rank * (k > 2), step_rows(agents.sizes)
            batch = max(batch, min(ceil(AIMED_MARGIN * rank / max(k - 1, 1)), sizes.max()))
            for agent in agents.members:
                agent.order.resize(int(batch))
        self.epoch = float(sizes.mean() / batch)
        each = (
            np.minimum(agents.loader_batch or batch, sizes) if rows is None else np.full(k, batch)
        )
        self._plan = Batches(sizes, each, rank, rows)
        # As if each site had a rank, so that one process trains as many would. But a machine with
        # several sites can subtract them all, and that comes first.
        self._layout = federation.layout if sums.group.spans_machines else Layout((1,) * k)
        self._require_cover(sizes / sizes.sum())

    @property
    def take_all_rows(self) -> bool:
        """Whether every step has all rows of all sites, so that no seed gives other batches."""
        plan = self._plan
        counts = plan.counts(self._layout, plan.sizes / plan.sizes.sum())
        return bool((counts * plan.batch >= plan.sizes).all())

    def counts(self, weights: np.ndarray) -> list[int]:
        """Each site's batches in a step under these weights, if they protect every site."""
        self._require_cover(weights)
        return self._plan.counts(self._layout, weights).tolist()

    def with_cover(self, weights: np.ndarray) -> np.ndarray:
        """The principal's weights, with doubted sites let back in as far as the others need."""
        by_size = self._plan.sizes * (weights > 0)
        for part in (0, 0.25, 0.5, 1):
            tried = (1 - part) * weights + part * by_size / by_size.sum()
            if self._hides(tried):
                return tried
        return weights

    def sampled(self, weights: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
        """The weights of the first `size` sites that have any, or of as many as hide each other."""
        queue = [site for site in np.argsort(places) if weights[site] > 0]
        for count in range(size, len(queue)):
            tried = weights * np.isin(np.arange(len(weights)), queue[:count])
            if self._hides(tried := tried / tried.sum()):
                return tried
        return weights

    def _hides(self, weights: np.ndarray) -> bool:
        return hides_sites(self._layout, weights) and self._plan.hides_rows(self._layout, weights)

    def follow_members(self) -> None:
        """Two sums of the same batches, with and without one site, would give that site's share."""
        if (absent := self._sums.group.absent) != self._absent:
            self._absent, skipped = absent, 1 + derive_seed(0, *sorted(absent)) % SKIPPED
            for agent in self._agents.members:
                agent.steps_taken += skipped

    def _require_cover(self, weights: np.ndarray) -> None:
        plan, layout = self._plan, self._federation.layout
        if not self._sums.masked or self._federation.one_table:  # every site has read that
            return
        require_other_sites(self._sums, layout, weights)
        rows = plan.fewest_rows(layout, weights, plan.counts(self._layout, weights))
        if rows < LEAST_MARGIN * plan.rank:
            self._sums.cannot_hide(
                f"there are too few rows for the model's width: once a rank has subtracted its own"
                f" share of a gradient, {rows:.0f} rows remain, and it takes"
                f" {LEAST_MARGIN * plan.rank:.0f} to keep them from being read back",
                "Bring more rows or sites, narrow the model (model.width), drop columns"
                " (data.drop), leave agent.batch_size at auto"
                + ", give each site a rank of its own"
                * (max(layout.counts) > 1),
            )


def gradient_rank(flat: FlatModels) -> int:
    """The largest that a shared matrix's gradient can have, joined to all others of its height."""
    widths: Counter[int] = Counter()
    for block in flat.trained:
        for slot in block.slots:
            if len(slot.shape) > 1:
                widths[slot.shape[0]] += prod(slot.shape[1:])
    return max((min(height, width) for height, width in widths.items()), default=1)
