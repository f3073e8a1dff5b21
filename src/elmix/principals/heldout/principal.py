"""The held-out principal: a penalised empirical likelihood, on a kernel chosen by held-out rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from elmix.config.principals import HeldoutOptions
from elmix.core.serialization import Tree
from elmix.el.arrays import Array
from elmix.el.penalised import solve_penalised
from elmix.errors import InputError
from elmix.principals.base import Decision, Evidence, Principal, Setting
from elmix.principals.heldout.candidates import Candidates
from elmix.principals.heldout.sample import SITES_A_ROUND, TINY, Average, RowSampler, Sample
from elmix.principals.heldout.trust import Trust

# A weight may grow to this many times its prior, so a few rows cannot let in a shut-out agent.
MOST_GAIN = 3.0
GAP = 1e-3
MOST_ITERATIONS = 30


class Heldout(Principal):
    needs_heldout = True
    uses_side = True
    without_side = (
        "the kernel weights w start uniform, and the held-out rows decide how far each site leans"
        " on the others."
    )

    def __init__(self, options: HeldoutOptions) -> None:
        self.options = options
        self.closing_share = options.closing

    def start(self, setting: Setting) -> None:
        super().start(setting)
        assert setting.targets is not None
        if setting.task.kind == "regression" and setting.targets.shape[1] != setting.task.outputs:
            raise InputError(
                f"principal=heldout needs a target for each output, but the model has"
                f" {setting.task.outputs} outputs and the data {setting.targets.shape[1]} targets"
            )
        self._sampler = RowSampler(setting, self.options.rows_per_site)
        self._candidates = Candidates(setting)
        self._trust = Trust(setting)

    @property
    def trust(self) -> Array:
        return self._trust.sound * self._trust.credible

    def rows(self, round: int) -> Tensor:
        return torch.from_numpy(self._sampler.rows(round))

    def decide(self, evidence: Evidence) -> Decision:
        sample, trust = Sample.of(evidence, self.setting, self.options.closing > 0), self._trust
        healthy = sample.healthy
        trust.update(sample)
        # Sites whose labels contradict the rest may still learn from one another.
        allowed = np.minimum(trust.credible / trust.credible[:, None], 1) * trust.sound
        kernels = self._candidates.kernels(trust.distances.value, allowed**2 * healthy)
        self._candidates.score(sample, kernels, evidence.round)
        w = self._candidates.choose(kernels, self.trust * healthy)
        # An agent that cannot rely on its own model starts again from the others'.
        whole = (trust.sound * healthy)[:, None]
        w = whole * w + (1 - whole) * kernels[-1]

        p, statistics = self._tilt(w, sample)
        log_likelihood = float((w * np.log(np.where(p > 0, p, 1))).sum())
        statistics |= {
            "log_ratio": log_likelihood - float((w * np.log(np.where(p > 0, w, 1))).sum()),
            "own_weight": float(np.diag(p).mean()),
        }
        trusted = torch.from_numpy(self.trust * healthy)
        return Decision(torch.from_numpy(p), log_likelihood, trusted, statistics)

    def state(self) -> Tree:
        averages = {
            name: {"value": average.value.copy(), "seen": average.seen.copy()}
            for name, average in self._averages().items()
        }
        return _map(torch.from_numpy, {**averages, "verdicts": self._trust.verdicts.copy()})

    def restore(self, state: Tree) -> None:
        state = _map(lambda tensor: tensor.cpu().numpy().copy(), state)
        self._trust.verdicts = state["verdicts"]
        for name, average in self._averages().items():
            average.value, average.seen = state[name]["value"], state[name]["seen"]

    def _averages(self) -> dict[str, Average]:
        """By their keys in a checkpoint, which must stay whatever the attributes are called."""
        return {
            "distances": self._trust.distances,
            "covariance": self._trust.covariance,
            "variance": self._trust.variance,
            "labels": self._trust.labels,
            "excess": self._trust.excess,
            "regrets": self._candidates.regrets,
        }

    def _tilt(self, w: Array, sample: Sample) -> tuple[Array, dict[str, float]]:
        """Solve the penalised likelihood, whose prior is w."""
        healthy = sample.healthy
        rows = np.arange(len(w)) if len(w) <= SITES_A_ROUND else np.unique(sample.homes)
        # A site's rows count for another as far as its agent does.
        nearness = w[rows] / self.setting.sizes.numpy()
        nearness /= nearness.max(1, keepdims=True)
        a = np.where(sample.sites < 0, 1, nearness[:, sample.sites])
        f = sample.f[healthy]
        if sample.classes:
            targets = sample.y.argmax(0)
        else:
            targets = sample.y.T
            best = (a @ sample.losses(f).T).min(1, keepdims=True)
            a = a * a.sum(1, keepdims=True) / (2 * best + TINY)
        prior = w[rows][:, healthy]
        solution = solve_penalised(
            torch.from_numpy(prior),
            torch.from_numpy(f).mT,
            torch.from_numpy(targets),
            torch.from_numpy(a),
            self.options.alpha,
            GAP,
            MOST_ITERATIONS,
        )
        solved = np.minimum(solution.p.numpy(), MOST_GAIN * prior)
        # Sites that were not heard in this round follow those that were.
        p = w.copy()
        p[:, healthy] *= (solved.sum(0) + TINY) / (prior.sum(0) + TINY)
        p[np.ix_(rows, healthy)] = solved
        p /= p.sum(1, keepdims=True)
        return p, {"iterations": solution.iterations, "gap": solution.gap}


def _map(function: Callable[[Any], Any], tree: Tree) -> Tree:
    if isinstance(tree, dict):
        return {name: _map(function, value) for name, value in tree.items()}
    return function(tree)
