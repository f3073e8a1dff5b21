"""Many small agents in one process: stepped together against one by one."""

import argparse
from functools import partial

import torch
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    torch.set_num_threads(1)
    ways = {
        "together": make_training(args.agents, "moments"),
        "one by one": make_training(args.agents, "moments", vectorize=False),
    }
    print(f"{args.agents} agents, 10 local steps")
    steps = {name: partial(training.agents.train, 10) for name, training in ways.items()}
    print_ratios(turn_about(steps, args.repeats))
    print("a whole round with moments")
    print_ratios(turn_about({name: way.step for name, way in ways.items()}, args.repeats))


if __name__ == "__main__":
    main()
