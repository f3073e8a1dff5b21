"""Audits differential privacy with planted rows, and checks that the audit catches planted bugs.

A patient with a few extreme rows is in half of the runs. The auditor knows every other row, and
sees every total. For each, it works out what would have been sent with and without the patient,
and guesses by the likelihood ratio. Clopper-Pearson bounds on its two error rates then give a lower
bound on μ, and so on ε (Nasr et al., 2023). The run has one site, which adds all of the noise, so
the auditor stands where the coordinator and one site would once they had subtracted their own.

An audit can show that a guarantee is false, but never that it is true.
"""

import argparse
import math
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import torch
from scipy.stats import beta, norm

from elmix.distributed.group import Group
from elmix.federation.sums import Sums
from elmix.private import noised
from elmix.private.accountant import epsilon_of, mu_for
from elmix.private.learning import PLAN, CommonLearning
from elmix.private.outline import Outline, SiteRows

DELTA, CONFIDENCE = 1e-5, 0.95
ROWS, PLANTED = 200, 4
OUTLINE = Outline(3, [0, 1], [[-1, 1], [-1, 1]], 1, [[-1, 1]], 0, 1)
_draw, _clipped_sum = noised.discrete_gaussian, noised.clipped_sum


def unclipped(of, units, bound):
    products = of(slice(None))
    return [(left.T @ right * (noised.GRID / bound)).long() for left, right in products]


BUGS = {
    "none": nullcontext,
    "no clip": lambda: patch.object(noised, "clipped_sum", unclipped),
    "rows clipped, not patients": lambda: patch.object(
        noised,
        "clipped_sum",
        lambda of, units, bound: _clipped_sum(of, torch.arange(len(units)), bound),
    ),
    "a quarter of the noise": lambda: patch.object(
        noised, "discrete_gaussian", lambda deviation, count: _draw(deviation / 4, count)
    ),
}


class Wire(Sums):
    """Keeps the last total."""

    def _add_up(self, what, own):
        self.last = own.double()
        return own


def table(planted: bool) -> SiteRows:
    """The usual rows fill little of the ranges, and the planted ones lie at their ends."""
    random = torch.Generator().manual_seed(0)
    x = 0.05 * torch.randn(ROWS, 3, generator=random) * torch.tensor([1, 1, 0])
    y = x[:, :1] + 0.02 * torch.randn(ROWS, 1, generator=random)
    count = PLANTED * planted
    x, y = torch.cat([x, torch.ones(count, 3)]), torch.cat([y, -torch.ones(count, 1)])
    return SiteRows(0, x, y, torch.arange(len(x)).clamp(max=ROWS))


def start(planted: bool, mu: float) -> tuple[CommonLearning, Wire]:
    wire = Wire(Group(None))
    sums = noised.NoisedSums(wire, [1], lambda spending: None)
    return CommonLearning(OUTLINE, [table(planted)], sums, mu, 0), wire


def guess(planted: bool, mu: float) -> bool:
    """One whole run. Whether the auditor takes the patient to be in it."""
    (run, seen), shadows = start(planted, mu), [start(False, mu), start(True, mu)]
    evidence = 0.0
    for _, share in PLAN:
        state = run.state()  # which every rank knows
        with patch.object(noised, "discrete_gaussian", lambda _, count: np.zeros(count, np.int64)):
            for shadow, _ in shadows:
                shadow.restore(state)
                shadow.step()
        run.step()
        without, with_it = (wire.last for _, wire in shadows)
        evidence += share * float((seen.last - (without + with_it) / 2) @ (with_it - without))
    return evidence > 0


def lower_bound(errors: list[int], runs: int) -> float:
    """On ε, from the wrong guesses among so many runs without the patient and as many with."""
    level = 1 - (1 - CONFIDENCE) / 2
    rates = [beta.ppf(level, wrong + 1, runs - wrong) if wrong < runs else 1 for wrong in errors]
    mu = -norm.ppf(rates).sum()
    return epsilon_of(mu, DELTA) if 0 < mu < math.inf else 0.0


def audit(epsilon: float, runs: int, bug: str = "none") -> tuple[float, list[int]]:
    mu = mu_for(epsilon, DELTA)
    with BUGS[bug]():
        errors = [sum(guess(truth, mu) != truth for _ in range(runs)) for truth in (False, True)]
    return lower_bound(errors, runs), errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epsilon", type=float, default=4.0)
    parser.add_argument("--runs", type=int, default=100, help="with the patient, and without")
    parser.add_argument("--bug-runs", type=int, default=30, help="the same for each planted bug")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(f"Claimed: ε = {options.epsilon:g} at δ = {DELTA:g}. Confidence: {CONFIDENCE:.0%}.\n")
    print("| Planted bug | Runs | False alarms | Misses | ε is at least | The claim |")
    print("| --- | --- | --- | --- | --- | --- |")
    failed = []
    for bug in BUGS:
        runs = options.runs if bug == "none" else options.bug_runs
        bound, errors = audit(options.epsilon, runs, bug)
        refuted = bound > options.epsilon
        cells = bug, f"2 × {runs}", *errors, f"{bound:.2f}", "is false" if refuted else "stands"
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        failed += [bug] * (refuted == (bug == "none"))
    if failed:
        raise SystemExit(f"The audit gave the wrong answer for: {', '.join(failed)}")


if __name__ == "__main__":
    main()
