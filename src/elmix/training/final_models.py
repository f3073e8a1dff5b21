"""From the last round's models to those that are tested, and on to those that the user gets."""

import logging
from collections.abc import Callable

from torch import nn

from elmix.agents.recipe import FALLBACK_STEPS
from elmix.algorithms.alone import trained_alone
from elmix.algorithms.base import Algorithm
from elmix.algorithms.fallback import fall_back, may_fall_back, own_shares
from elmix.algorithms.refit import refit
from elmix.algorithms.shared import SharedSteps
from elmix.evaluation import dependence
from elmix.training.common_model import CommonModel
from elmix.training.earlier_rows import EarlierRows

log = logging.getLogger(__name__)

_NO_REFIT = (
    "The models have not learnt from the test rows, because a site is absent and each step takes"
    " all rows, so sums with and without it would give away its share. Resume with every site."
)
# Takes the closing steps, and returns how many each hosted site kept, and any warnings.
Close = Callable[[], tuple[list[int], list[str]]]


class FinalModels:
    def __init__(
        self, algorithm: Algorithm, close: Close, common: CommonModel, earlier: EarlierRows | None
    ) -> None:
        """Collective. Afterwards the agents have the models to test."""
        self._algorithm, self._close, self._common = algorithm, close, common
        self._agents, self._earlier, config = algorithm.agents, earlier, algorithm.config
        # A refit starts from the same parameters each time, so it needs batches that can differ.
        is_exposed = (
            isinstance(algorithm, SharedSteps)
            and algorithm.takes_all_rows
            and algorithm.sums.masked
            and bool(algorithm.group.absent)
        )
        self.refits = algorithm.federation.refits and not is_exposed
        self._trained = self._agents.snapshot() if self.refits else []
        if earlier:
            earlier.choose()
            earlier.draw_back()
        self.closing_steps, self.warnings = close()
        self.warnings += [_NO_REFIT] * (algorithm.federation.refits and is_exposed)
        sites = algorithm.federation.sites
        is_judged = not config.agent.metric and any(site.test for site in sites)
        self.alone: list[nn.Module | None] = [None] * len(sites)  # what each trained by itself
        if config.measure_alone and (is_judged or may_fall_back(self._agents)):
            self.alone = trained_alone(algorithm, sites)
        self.are_linked = config.measure_alone and dependence.rows_are_linked(
            algorithm.federation, self._agents, algorithm.sums
        )
        self._own = self.alone
        self.own_shares = own_shares(self._agents, self.alone, self.are_linked)
        if earlier:
            self._own, self.own_shares = earlier.fallbacks(self._own, self.own_shares)
        fall_back(self._agents, self._own, self.own_shares)

    def learn_from_test_rows(self) -> None:
        """Collective, once they have been scored. Every choice made so far stands."""
        algorithm, agents = self._algorithm, self._agents
        if not self.refits:
            return
        log.info("The models have been tested, and now learn from the test rows too.")
        fall_back(agents, self.alone, [0] * len(agents))
        agents.restore(self._trained)
        if self._common.values:
            algorithm.return_to(self._common.values)
        refit(algorithm)
        self._common.keep_refitted(algorithm.common_model())
        if self._earlier:
            self._earlier.draw_back()
        self._close()
        fall_back(agents, self._own_on_all_rows(), self.own_shares)

    def _own_on_all_rows(self) -> list[nn.Module | None]:
        """Only the sites that lean on a model trained alone in this run train one again."""
        own, sites = list(self._own), self._algorithm.federation.sites
        numbers = [
            n for n, share in enumerate(self.own_shares) if share and own[n] is self.alone[n]
        ]
        if numbers:
            whole = [sites[number].on_all_rows() for number in numbers]
            again = trained_alone(self._algorithm, whole, FALLBACK_STEPS)
            for number, model in zip(numbers, again, strict=True):
                own[number] = model or own[number]
        return own
