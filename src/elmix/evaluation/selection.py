"""The evaluations along the way, by which `stop.keep_best` and `stop.no_gain` choose a round."""

import numpy as np
from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.config.schema import Config
from elmix.core.serialization import Tree
from elmix.errors import InputError
from elmix.evaluation.evaluator import Evaluator, ScoresBySite
from elmix.mixing.round import Mixing
from elmix.principals.base import Decision

# A site with this many held-out rows has half the say of a large one.
HALF_SAY_ROWS = 30
# Rows a site in an evaluation along the way, and in one that chooses the round.
CURVE_ROWS, SELECTION_ROWS = 512, 4096


class Selection:
    """The sites choose one round together, unless the principal never mixes them."""

    def __init__(
        self, config: Config, agents: Agents, mixing: Mixing, evaluator: Evaluator
    ) -> None:
        self.chooses = config.stop.keep_best or bool(config.stop.no_gain)
        if self.chooses and not (mixing.validation.has_rows or any(mixing.at_sites.counts)):
            raise InputError(
                "stop.keep_best and stop.no_gain need held-out rows: set data.heldout_share"
            )
        self._config, self._every, self._last = config.stop, config.log.every, config.rounds
        self._agents, self._mixing, self._evaluator = agents, mixing, evaluator
        self._rows = evaluator.heldout_rows
        k = mixing.participant.layout.agents
        self.models: list[Tree | None] = [None] * len(agents)  # the hosted agents' best
        self.kept = [0] * len(agents)  # the last best round that each of them saw
        self.prefers_earlier = False  # to the models of the latest evaluation, on every rank
        self._losses = np.full(k, np.nan)
        self._rounds = np.zeros(k, dtype=np.int64)
        self._since = np.zeros(k, dtype=np.int64)  # evaluations without a gain

    @property
    def exhausted(self) -> bool:
        """On rank 0, whether every site has gone `stop.no_gain` evaluations without one."""
        return bool(self._given_up.all())

    @property
    def best_round(self) -> int | None:
        return int(np.median(self._rounds)) if self._config.keep_best else None

    def is_due(self, round: int) -> bool:
        return round % self._every == 0 or round >= self._last

    def evaluate(self, round: int, decision: Decision | None) -> tuple[ScoresBySite | None, bool]:
        """Collective: the scores on rank 0, and whether `stop.no_gain` ends the run."""
        scores = self._evaluator.evaluate(SELECTION_ROWS if self.chooses else CURVE_ROWS)
        return scores, self.chooses and self._update(round, scores, decision)

    def _update(self, round: int, scores: ScoresBySite | None, decision: Decision | None) -> bool:
        """Keep the models if they are the best so far. Returns whether to stop."""
        group, better = self._mixing.group, None
        if scores and decision:
            better = self._compare(
                now := np.array(scores.heldout, dtype=np.float64), decision.trust
            )
            self._losses[better], self._rounds[better] = now[better], round
            self._since = np.where(better, 0, self._since + 1)
        better, rounds, stop = group.broadcast((better, self._rounds, self.exhausted))
        self.prefers_earlier = self._config.keep_best and 0 < rounds.max() < round
        hosted = self._mixing.participant.layout.hosted(group.rank)
        for number, agent in enumerate(hosted):
            # A site that was absent in the best round has nothing better than its latest model.
            missed = self.kept[number] < rounds[agent]
            if better[agent]:
                self.kept[number] = round
            if (better[agent] or missed) and self._config.keep_best:
                self.models[number] = self._agents.model_state(number)
        return stop

    def restore_best(self) -> None:
        for agent, state in zip(self._agents.members, self.models, strict=True):
            if state is not None:
                agent.model.load_state_dict(state, strict=False)

    def state(self) -> Tree:
        return {"losses": self._losses.copy(), "rounds": self._rounds.copy(), "since": self._since}

    def restore(self, state: Tree) -> None:
        self._losses, self._rounds, self._since = state["losses"], state["rounds"], state["since"]

    @property
    def _given_up(self) -> np.ndarray:
        return self._since >= (self._config.no_gain or np.inf)

    def _compare(self, now: np.ndarray, trust: Tensor | None) -> np.ndarray:
        """(k,) bool. Relative changes lie within ±1, so no site's numbers outweigh the others'."""
        change = (now - self._losses) / (np.abs(now) + np.abs(self._losses) + 1e-300)
        unscored = np.isnan(change)
        if not self._mixing.principal.mixes:
            broke = np.isnan(now) & ~np.isnan(self._losses)
            return np.where(unscored, ~broke, change < 0) & ~self._given_up
        if np.isnan(now).all():
            return np.zeros(len(now), dtype=bool)
        say = self._rows / (self._rows + HALF_SAY_ROWS) * (1 if trust is None else trust.numpy())
        return np.full(len(now), unscored.all() or say[~unscored] @ change[~unscored] < 0)
