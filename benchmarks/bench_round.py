"""A whole round against the same local steps followed by torch's PeriodicModelAverager."""

import argparse
from collections.abc import Callable
from copy import deepcopy

import torch
from timing import on_ranks, print_ratios, turn_about
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager

from elmix.agents.agent import Agent
from elmix.config.components import choose
from elmix.config.schema import Config
from elmix.distributed.group import Group
from elmix.training.loop import Training

FEATURES = 64


def make_training(
    group: Group, parameters: int, principal: str, exchange: str, **more: object
) -> Training:
    """Two square hidden layers, 10 local steps of 32 rows, 100 held-out rows a site."""
    width = round((parameters + (FEATURES / 2) ** 2) ** 0.5 - FEATURES / 2)
    settings = {
        "agents": group.size,
        "rounds": 10**6,
        "exchange": exchange,
        "data": choose("data", "synthetic", rows=1000, features=FEATURES),
        "model": choose("model", "mlp", hidden=[width, width]),
        "principal": choose("principal", principal),
        "agent": {"lr": 0.01},
        "log": {"every": 10**6},  # the baseline does not evaluate either
    }
    return Training(Config.parse(settings | more), group)


def make_averaging(training: Training) -> Callable[[], None]:
    like, config = training.agents.members[0], training.config
    agent = Agent(like.site, deepcopy(like.model), like.objective, config.agent, config.seed)
    agent.reset_optimizer()
    zeros = [torch.zeros_like(parameter) for parameter in agent.parameters]
    averager = PeriodicModelAverager(period=config.agent.local_steps)

    def one_round() -> None:
        agent.train(config.agent.local_steps, proximal=0.0)
        for parameter, zero in zip(agent.parameters, zeros, strict=True):
            parameter.grad = zero  # the averager skips those without one
        for _ in range(config.agent.local_steps):
            averager.average_parameters(agent.parameters)

    return one_round


def measure(
    group: Group, parameters: int, principals: list[str], repeats: int, rounds: int
) -> dict[str, list[float]]:
    trainings = {
        f"{principal}, {exchange}": make_training(group, parameters, principal, exchange)
        for principal in principals
        for exchange in ("sharded", "all_gather")
    }
    baseline = make_averaging(next(iter(trainings.values())))
    steps = {name: training.step for name, training in trainings.items()}
    return turn_about({"PeriodicModelAverager": baseline, **steps}, repeats, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", type=int, default=1_000_000)
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--principals", nargs="+", default=["moments", "heldout"])
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--rounds", type=int, default=10, help="in each repeat")
    parser.add_argument("--quick", action="store_true", help="7 repeats of 2 rounds")
    if parser.parse_args().quick:
        parser.set_defaults(repeats=7, rounds=2)
    args = parser.parse_args()
    print(f"{args.parameters:,} parameters, {args.ranks} ranks")
    work = (args.parameters, args.principals, args.repeats, args.rounds)
    print_ratios(on_ranks(args.ranks, measure, *work)[0])


if __name__ == "__main__":
    main()
