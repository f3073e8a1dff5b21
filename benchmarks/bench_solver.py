"""Times `elmix.solve` on one thread: against Clarabel at k = 128, and against itself at k = 1,024.

    python benchmarks/bench_solver.py [--problems 5] [--repeats 7]

Needs the `test` extra. Exits with status 1 if a target is missed.
"""

import argparse
import statistics
import sys
import time
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import elmix

SMALL, LARGE = 128, 1024
LEAST_SPEED_UP, MOST_GROWTH = 150, 100
# Kernel, bandwidth and trend. Sites s are uniform on [0, 1]; residuals are N(trend × s, 1).
Case = tuple[str, float | str, float]
CASES: list[Case] = [
    ("gaussian", "auto", 0),
    ("gaussian", 0.35, 0),
    ("gaussian", 0.05, 0),
    ("epanechnikov", "auto", 0),
    ("gaussian", "auto", 10),  # sites that differ with s, which takes P far from w
]


@dataclass(frozen=True)
class Trial:
    small: float  # seconds
    large: float
    steps: int
    clarabel: float | None  # None if Clarabel failed
    lead: float | None  # elmix's likelihood minus Clarabel's
    gap: float


def make_problem(k: int, case: Case, seed: int) -> tuple[np.ndarray, ...]:
    kernel, bandwidth, trend = case
    rng = np.random.default_rng(seed)
    s = rng.random(k)
    return elmix.kernel_weights(s, kernel, bandwidth).numpy(), rng.normal(size=k) + trend * s


def time_elmix(w: np.ndarray, r: np.ndarray, repeats: int) -> tuple[float, elmix.Solution]:
    """The median time of the whole call, input checks and certificate included."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        solution = elmix.solve(w, r)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), solution


def time_clarabel(w: np.ndarray, r: np.ndarray) -> tuple[float, float] | None:
    """Clarabel's own solve time, without cvxpy's compilation, and the likelihood it reached."""
    p, m = cp.Variable(w.shape), cp.Variable(2)
    weighted = w > 0  # a zero weight needs only a sign constraint, which is far cheaper than a log
    restrictions = [cp.sum(p, axis=1) == 1, p @ r == m[0], p @ r**2 == m[1]]
    if not weighted.all():
        restrictions.append(p[~weighted] >= 0)
    problem = cp.Problem(cp.Maximize(w[weighted] @ cp.log(p[weighted])), restrictions)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=cp.CLARABEL, max_threads=1)
    except cp.SolverError:
        return None
    if problem.status != cp.OPTIMAL:
        return None
    return problem.solver_stats.solve_time, problem.value


def run_trial(case: Case, seed: int, repeats: int) -> Trial:
    w, r = make_problem(SMALL, case, seed)
    small, solution = time_elmix(w, r, 5 * repeats)
    baseline = time_clarabel(w, r)
    large, _ = time_elmix(*make_problem(LARGE, case, seed), repeats)
    seconds, lead = None, None
    if baseline is not None:
        seconds, lead = baseline[0], solution.log_likelihood - baseline[1]
    return Trial(small, large, solution.iterations, seconds, lead, solution.gap)


def report(name: str, trials: list[Trial]) -> bool:
    """Prints one row of medians over the problems, and says whether both targets are met."""
    median = statistics.median
    solved = [trial for trial in trials if trial.clarabel is not None]
    growth = median(trial.large / trial.small for trial in trials)
    speed_up = median([trial.clarabel / trial.small for trial in solved] or [np.nan])
    lead = min([trial.lead for trial in solved] or [np.nan])
    cells = [
        name,
        f"{median(trial.steps for trial in trials):g}",
        f"{1000 * median(trial.small for trial in trials):.2f}",
        f"{1000 * median([trial.clarabel for trial in solved] or [np.nan]):.0f}",
        f"{len(solved)} of {len(trials)}",
        f"{speed_up:.0f}",
        f"{1000 * median(trial.large for trial in trials):.0f}",
        f"{growth:.0f}",
        f"{max(trial.gap for trial in trials):.0e}",
        f"{lead:+.0e}",
    ]
    print("| " + " | ".join(cells) + " |", flush=True)
    # Clarabel's P may miss the restrictions by its tolerance, and gain that much likelihood.
    as_accurate = lead > -1e-8 * SMALL
    return speed_up >= LEAST_SPEED_UP and growth <= MOST_GROWTH and as_accurate


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=positive, default=5, help="seeded problems per kernel")
    parser.add_argument("--repeats", type=positive, default=7, help="timings of each problem")
    arguments = parser.parse_args()

    print(
        f"| Kernel, bandwidth, trend | Steps | k = {SMALL} (ms) | Clarabel (ms) | Clarabel solved "
        f"| Speed-up (target ≥ {LEAST_SPEED_UP}) | k = {LARGE} (ms) "
        f"| Growth (target ≤ {MOST_GROWTH}) | Worst gap | Least ℓ − Clarabel's |"
    )
    print("| --- " * 10 + "|")
    met = {}
    with threadpool_limits(1):
        for case in CASES:
            trials = [
                run_trial(case, seed, arguments.repeats) for seed in range(arguments.problems)
            ]
            name = ", ".join(map(str, case))
            met[name] = report(name, trials)
    missed = [name for name, good in met.items() if not good]
    print(
        f"\nA target is missed with: {'; '.join(missed)}" if missed else "\nBoth targets are met."
    )
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()
