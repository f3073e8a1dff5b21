"""Test error and regret of each principal in 15 scenarios, or in four of MNIST."""

import argparse
import json
import logging
import sys
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import torch
from quality_rivals import Ditto, FedRep
from quality_scenarios import (
    DIGITS,
    MNIST_SCENARIOS,
    SCENARIOS,
    TABLES,
    Scenario,
    load,
    with_heldout_as_training,
    with_heldout_at_sites,
    with_heldout_split_off,
    with_site_as_features,
)

from elmix.config.components import choose
from elmix.config.schema import Config
from elmix.data.federation import Federation
from elmix.distributed.group import Group
from elmix.errors import Diverged, ElmixError
from elmix.runs.records import RoundRecord
from elmix.training.loop import Training

REPORT_SEEDS, TUNING_SEEDS = range(5), [100]
SMALL_ROUNDS = 40
RATES = (0.05, 0.1, 0.2, 0.4, 0.8)
# A standardised squared error this large is far worse than predicting the mean.
DIVERGED = 10.0
# Averaged baselines take the mean of this many last models, 10 steps apart: closing's widest span.
TAIL = 4


@dataclass(frozen=True)
class Method:
    principal: str
    lr: float
    finetune: float = 0.0  # steps after the last round, as a share of those before
    site_features: bool = False
    pull: float = 0.0  # Ditto's λ
    heldout_at: str = "principal"
    variant: str = ""  # "averaged" over its last models, or another of heldout's figures

    def __str__(self) -> str:
        finetune = f", fine-tune {self.finetune:.1%}" if self.finetune else ""
        return f"lr {self.lr}{finetune}" + (f", λ {self.pull}" if self.pull else "")


# One setting each for all scenarios, as `--tune` finds them.
METHODS = {
    "local": Method("local", 0.2, 0.025),
    "fedavg": Method("fedavg", 0.4),
    "fedavg + fine-tune": Method("fedavg", 0.2, 0.4),
    "median": Method("median", 0.4),
    "kernel": Method("kernel", 0.2),
    "moments": Method("moments", 0.2),
    "fedavg + site features": Method("fedavg", 0.1, site_features=True),
    "heldout": Method("heldout", 0.4),
}
BASELINES = list(METHODS)[:4]
MNIST_METHODS = {
    "local": Method("local", 0.05, 0.4),
    "fedavg": Method("fedavg", 0.2),
    "fedavg + fine-tune": Method("fedavg", 0.2, 0.4),
    "FedRep": Method("FedRep", 0.1, 0.025),
    "Ditto": Method("Ditto", 0.4, 0.4, pull=0.01),
    "heldout": Method("heldout", 0.2),
}
RIVALS = ("FedRep", "Ditto")
PULLS = (0.01, 0.1, 1.0)
HEAD = "3"  # the last layer of model=mlp
JUDGING = ("heldout", "moments")  # the principals that use held-out rows
# Up to as many further steps as heldout's closing may take.
FINETUNES = (0.0, 0.025, 0.1, 0.2, 0.4)
TUNED_FINETUNES = dict.fromkeys(["local", *RIVALS], FINETUNES)
TUNED_FINETUNES["fedavg + fine-tune"] = FINETUNES[1:]

_offered: list[Federation] = []


def offered() -> Federation:
    """The data source of every run."""
    return _offered.pop()


def test_errors(
    scenario: Scenario, federation: Federation, method: Method, seed: int, rounds: int
) -> dict[str, float]:
    """One run's error for each ending that the method may be given."""
    federation = with_heldout_split_off(federation)
    if method.principal not in JUDGING:
        federation = with_heldout_as_training(federation)
    elif method.heldout_at == "sites":
        federation = with_heldout_at_sites(federation)
    federation = with_site_as_features(federation) if method.site_features else federation

    def start(agent: dict[str, object]) -> Training:
        _offered.append(federation)
        principal = "fedavg" if method.principal in RIVALS else method.principal
        settings = {
            "seed": seed,
            "rounds": rounds,
            "data": {"_target_": f"{__name__}.offered"},
            "principal": choose("principal", principal),
            "heldout_at": method.heldout_at,
            "agent": {"lr": method.lr, **agent},
            "corrupt": scenario.corrupt(federation.names, seed),
            "log": {"every": rounds},
        }
        return Training(Config.parse(settings), Group())

    rival = None
    if method.principal in RIVALS:
        rival = FedRep(start, HEAD) if method.principal == "FedRep" else Ditto(start, method.pull)
    training = rival.training if rival else start({})
    recent: deque[list[torch.Tensor]] = deque(maxlen=TAIL)
    try:
        for number in range(1, rounds + 1):
            record = rival.round(number) if rival else training.step()
            recent.append(_parameters(training))
            if training.done:
                break
    except Diverged:
        return {}
    if method.principal == "heldout":
        errors = {"0.0 unclosed": _honest_error(training), **_shut_out(training, record)}
        training.finish()
        return {**errors, "0.0": _honest_error(training)}

    def go_on() -> None:
        """The same steps that agent.finetune_steps takes, without repeating the rounds."""
        training.agents.train(training.config.agent.local_steps)

    may_go_on = method.principal in ("local", "fedavg", *RIVALS) and not method.site_features
    shares = FINETUNES if may_go_on else (0.0,)
    return _endings(training, rival.go_on if rival else go_on, shares, rounds, recent)


def _endings(
    training: Training,
    go_on: Callable[[], None],
    shares: Iterable[float],
    rounds: int,
    recent: deque[list[torch.Tensor]],
) -> dict[str, float]:
    errors, blocks = {}, training.agents.flat.all_blocks
    for before, share in pairwise([0.0, *shares]):
        for _ in range(round(share * rounds) - round(before * rounds)):
            go_on()
            recent.append(_parameters(training))
        errors[f"{share}"] = _honest_error(training)
        for block, *values in zip(blocks, *recent, strict=True):
            block.values.copy_(torch.stack(values).mean(0))
        errors[f"{share} averaged"] = _honest_error(training)
        for block, values in zip(blocks, recent[-1], strict=True):
            block.values.copy_(values)
    return errors


def _parameters(training: Training) -> list[torch.Tensor]:
    return [block.values.clone() for block in training.agents.flat.all_blocks]


def _shut_out(training: Training, record: RoundRecord) -> dict[str, float]:
    """In the last round, an honest site's weight on faulty agents, and the least honest trust."""
    faulty = np.isin(training.federation.names, training.config.corrupt.sites)
    return {
        "0.0 faulty weight": np.array(record.mixing)[~faulty][:, faulty].sum(1).mean(),
        "0.0 honest trust": np.array(record.trust)[~faulty].min(),
    }


def _honest_error(training: Training) -> float:
    """The error rate or the standardised squared error, as a mean over the honest sites."""
    federation, scores = training.federation, training.evaluator.evaluate(sys.maxsize).test
    errors = [
        np.inf if score is None else score
        for site, score in zip(federation.sites, scores, strict=True)
        if len(site.test) and site.name not in training.config.corrupt.sites
    ]
    return float(np.mean(errors)) / (federation.task.target_scale or (1.0,))[0] ** 2


def measure(
    args: argparse.Namespace, scenarios: list[Scenario], methods: list[Method], seeds: Iterable[int]
) -> np.ndarray:
    """(scenarios, methods, seeds) test errors."""
    seeds, rounds = list(seeds), Config().rounds if args.full else SMALL_ROUNDS
    known = args.known
    errors = np.empty((len(scenarios), len(methods), len(seeds)))
    for row, scenario in enumerate(scenarios):
        for (number, seed), (column, method) in product(enumerate(seeds), enumerate(methods)):
            run = f"{method.principal}{' + site features' * method.site_features}"
            run += f" at λ {method.pull}" if method.pull else ""
            if args.heldout_at == "sites" and method.principal in JUDGING:
                method, run = replace(method, heldout_at="sites"), f"{run} at sites"
            key = f"{scenario} | {run} | lr {method.lr} | seed {seed} | {rounds} rounds"
            if key not in known:
                print(key, file=sys.stderr)
                federation = load(scenario.data, args.tables, seed, not args.full)
                known[key] = test_errors(scenario, federation, method, seed, rounds)
                if args.keep:
                    with args.keep.open("a") as file:
                        print(json.dumps([key, known[key]]), file=file)
            ending = f"{method.finetune} {method.variant}".strip()
            errors[row, column, number] = known[key][ending] if known[key] else np.inf
    return errors


def regrets(errors: np.ndarray, names: list[str]) -> np.ndarray:
    """(scenarios, methods): the mean error over that of the scenario's best baseline."""
    means = errors.mean(2)
    return means / means[:, [names.index(name) for name in _baselines(names)]].min(1, keepdims=True)


def _baselines(names: Iterable[str]) -> list[str]:
    return [name for name in names if name in (*BASELINES, *RIVALS)]


def _methods(args: argparse.Namespace) -> dict[str, Method]:
    """The baselines come first, and heldout last."""
    methods = MNIST_METHODS if args.mnist else METHODS
    names = [*_baselines(methods), "heldout"] if args.brief else methods
    return {name: replace(methods[name], lr=args.lr or methods[name].lr) for name in names}


def geometric_mean(values: np.ndarray) -> np.ndarray:
    return np.exp(np.log(values).mean(0))


def report(args: argparse.Namespace, scenarios: list[Scenario]) -> None:
    names, methods = map(list, zip(*_methods(args).items(), strict=True))
    seeds = args.seeds or REPORT_SEEDS
    errors = measure(args, scenarios, methods, seeds)
    errors[errors > DIVERGED] = np.inf
    regret = regrets(errors, names)
    _print_row("Scenario", *names, "heldout's regret")
    _print_row(*["---"] * (len(names) + 2))
    for scenario, row, ratios in zip(scenarios, errors, regret, strict=True):
        _print_row(str(scenario), *map(_mean_and_spread, row), f"{ratios[-1]:.2f}")
    _print_row("Regret, geometric mean", *(f"{x:.3f}" for x in geometric_mean(regret)), "")
    _print_row("Regret, worst", *(f"{x:.2f}" for x in regret.max(0)), "")
    by_seed = [
        geometric_mean(regrets(one, names))[-1] for one in np.split(errors, errors.shape[2], 2)
    ]
    print("\nheldout's geometric mean in each seed alone:", *(f"{x:.3f}" for x in by_seed))

    def show(label: str, ours: np.ndarray, rivals: list[Method]) -> None:
        ratios = ours.mean(1) / measure(args, scenarios, rivals, seeds).mean(2).min(1)
        _print_row(label, f"{geometric_mean(ratios):.3f}", f"{ratios.max():.2f}")

    baselines = methods[: len(_baselines(names))]
    averaged = [replace(method, variant="averaged") for method in baselines]
    endings = [
        replace(method, finetune=share, variant=variant)
        for name, method in zip(_baselines(names), baselines, strict=True)
        for share, variant in product(
            FINETUNES if name in TUNED_FINETUNES else [0.0], ["", "averaged"]
        )
    ]
    unclosed = measure(args, scenarios, [replace(methods[-1], variant="unclosed")], seeds)[:, 0]
    print()
    _print_row("heldout's regret", "Geometric mean", "Worst")
    _print_row("---", "---", "---")
    show("As above", errors[:, -1], baselines)
    show("Before its closing steps", unclosed, baselines)
    show(
        "Before them, against baselines with no further steps",
        unclosed,
        [replace(method, finetune=0.0) for method in baselines],
    )
    show("Against baselines that average their last models", errors[:, -1], averaged)
    show("Against each scenario's best ending, chosen by test error", errors[:, -1], endings)

    weights, trust = (
        measure(args, scenarios, [replace(methods[-1], variant=figure)], seeds)[:, 0]
        for figure in ("faulty weight", "honest trust")
    )
    print()
    _print_row("heldout's last round", "Weight on faulty agents", "Least trust in an honest site")
    _print_row("---", "---", "---")
    for scenario, weight, least in zip(scenarios, weights.mean(1), trust.min(1), strict=True):
        _print_row(str(scenario), f"{weight:.4f}" if scenario.fault else "", f"{least:.2f}")


def tune(args: argparse.Namespace, scenarios: list[Scenario]) -> None:
    for name, untuned in _methods(args).items():
        pulls = PULLS if untuned.pull else [0.0]
        grid = [
            replace(untuned, lr=lr, finetune=finetune, pull=pull)
            for lr, finetune, pull in product(RATES, TUNED_FINETUNES.get(name, [0.0]), pulls)
        ]
        errors = measure(args, scenarios, grid, args.seeds or TUNING_SEEDS).mean(2)
        # Where a method fails at every setting, how badly it fails should not choose among them.
        scores = geometric_mean(errors.clip(max=0.5 + 0.5 * _is_regression(scenarios)[:, None]))
        print(f"{name}: best at {grid[scores.argmin()]}")
        for method, score in zip(grid, scores, strict=True):
            print(f"    {score:.4f}  {method}", flush=True)


def _is_regression(scenarios: list[Scenario]) -> np.ndarray:
    return np.array([s.data in TABLES and s.data != "heart" for s in scenarios])


def _mean_and_spread(errors: np.ndarray) -> str:
    if not np.isfinite(errors).all():
        return "diverges"
    places = 4 if errors.mean() < 0.03 else 3
    figures = [errors.mean(), errors.std(ddof=1)] if len(errors) > 1 else errors
    return " ± ".join(f"{figure:.{places}f}".removeprefix("0") for figure in figures)


def _print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("tables", nargs="?", type=Path, help="the folder of tables; without it, digits only")
    add("--mnist", action="store_true", help="the MNIST scenarios, with FedRep and Ditto")
    add("--tune", action="store_true", help="search each method's settings, on other seeds")
    add("--full", action="store_true", help="all sites and rows, and the default 100 rounds")
    add("--brief", action="store_true", help="only heldout and the baselines of its regret")
    add("--lr", type=float, help="give every method this learning rate")
    add("--heldout-at", choices=["principal", "sites"], default="principal")
    add("--seeds", type=int, nargs="+")
    add("--only", default="", help="the scenarios whose name contains this")
    add("--keep", type=Path, help="save each run's error in this file, and skip runs found there")
    args = parser.parse_args()
    at_hand = [s for s in SCENARIOS if args.tables or s.data in DIGITS]
    scenarios = [s for s in (MNIST_SCENARIOS if args.mnist else at_hand) if args.only in str(s)]
    if not scenarios:
        parser.error(f'--only: no scenario has "{args.only}" in its name; tables need their folder')
    kept = args.keep.read_text().splitlines() if args.keep and args.keep.exists() else []
    args.known = dict(map(json.loads, kept))
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    try:
        (tune if args.tune else report)(args, scenarios)
    except ElmixError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
