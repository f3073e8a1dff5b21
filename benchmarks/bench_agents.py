"""Many small agents in one process: stepped together or one by one, and what a principal adds."""

import argparse
from functools import partial
from time import process_time

import torch
from threadpoolctl import threadpool_limits
from timing import print_ratios, turn_about

from elmix.config.components import choose
from elmix.config.schema import Config
from elmix.distributed.group import Group
from elmix.training.loop import Training


def make_training(agents: int, principal: str, vectorize: bool = True) -> Training:
    """The default model and steps on synthetic sites of 200 rows."""
    settings = {
        "agents": agents,
        "rounds": 10**6,
        "data": choose("data", "synthetic"),
        "principal": choose("principal", principal),
        "agent": {"vectorize": vectorize},
        "log": {"every": 10**6},
    }
    return Training(Config.parse(settings), Group())


def compare_stepping(agents: int, repeats: int) -> None:
    ways = {
        "together": make_training(agents, "moments"),
        "one by one": make_training(agents, "moments", vectorize=False),
    }
    print(f"{agents} agents, 10 local steps")
    steps = {name: partial(training.agents.train, 10) for name, training in ways.items()}
    print_ratios(turn_about(steps, repeats, clock=process_time))
    print("a whole round with moments")
    rounds = {name: training.step for name, training in ways.items()}
    print_ratios(turn_about(rounds, repeats, clock=process_time))


def compare_principals(agents: int, repeats: int) -> None:
    print(f"{agents} agents, a whole round")
    rounds = {name: make_training(agents, name).step for name in ("fedavg", "moments", "heldout")}
    print_ratios(turn_about(rounds, repeats, calls=4, clock=process_time))


def main() -> None:
    parts = {"stepping": compare_stepping, "principals": compare_principals}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    # As in a real run of this size. CPU time, which other programs hardly change, is then the time.
    torch.set_num_threads(1)
    threadpool_limits(1, "blas")
    for name, compare in parts.items():
        if args.only in (None, name):
            compare(args.agents, args.repeats)


if __name__ == "__main__":
    main()
