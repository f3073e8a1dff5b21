"""Rounds with `overlap` against torch's PeriodicModelAverager on a slow link, and their errors.

    sudo .venv/bin/python benchmarks/bench_overlap.py
    python benchmarks/bench_overlap.py --errors   # on more data and seeds, in one process

Each rank has a network namespace (see namespaces.py for what that needs). Its link is slowed until
the averager's exchange takes about as long as the local steps did just before.
"""

import argparse
import logging
import os
import shlex
import subprocess
import sys
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from statistics import fmean, median

from namespaces import HOME, Machine, isolate


def measure(args: argparse.Namespace) -> None:
    """On each rank."""
    import torch.distributed as dist
    from bench_round import make_averaging, make_training
    from timing import print_ratios, turn_about

    from elmix.distributed.group import Group

    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    store = dist.FileStore(str(HOME / "store"), args.ranks)
    dist.init_process_group("gloo", store=store, rank=args.rank, world_size=args.ranks)
    group = Group(dist.group.WORLD)
    rounds = (args.repeats + 1) * args.rounds
    keys = {"agent": {"lr": 0.01, "local_steps": args.steps}, "rounds": rounds}
    kinds = [(name, "sharded", overlap) for name in args.principals for overlap in (False, True)]
    trainings = {
        f"{principal}, {exchange}{', overlap' * overlap}": make_training(
            group, args.parameters, principal, exchange, overlap=overlap, **keys
        )
        for principal, exchange, overlap in [*kinds, (args.principals[0], "all_gather", True)]
    }
    first = next(iter(trainings.values()))
    alone = {"the local steps alone": own_loop(first, mixes=False)}
    contenders = {"PeriodicModelAverager": make_averaging(first), **alone}
    contenders |= {name: training.step for name, training in trainings.items()}
    contenders["Mixer, fedavg, sharded, overlap"] = own_loop(first, mixes=True)

    seconds = group.broadcast(median(*turn_about(alone, 9).values()))
    bits = 32 * first.agents.flat.size * 2 * (args.ranks - 1) / args.ranks  # in a ring
    limit = f"tc qdisc add dev eth0 root tbf rate {bits / seconds:.0f}bit burst 32k latency 50ms"
    subprocess.run(limit.split(), check=True)
    times = turn_about(contenders, args.repeats, args.rounds)
    summaries = {name: training.finish() for name, training in trainings.items()}
    if group.is_principal:
        print(f"{args.parameters:,} parameters, {args.ranks} ranks, {args.steps} local steps")
        print(f"each rank sends {bits / seconds / 1e6:.0f} Mbit/s")
        print_ratios(times)
        for name in args.principals:
            errors = (summaries[f"{name}, sharded{end}"].test for end in ("", ", overlap"))
            print_errors(f"{name}, {rounds} rounds", *errors)
    dist.destroy_process_group()


def own_loop(training, mixes: bool) -> Callable[[], None]:
    import elmix
    from elmix.agents.agent import Agent

    like, config = training.agents.members[0], training.config
    agent = Agent(like.site, deepcopy(like.model), like.objective, config.agent, config.seed)
    agent.reset_optimizer()
    if not mixes:
        return lambda: agent.train(config.agent.local_steps, proximal=0.0)
    mixer = elmix.Mixer(agent.model, "fedavg", exchange="sharded", overlap=True)

    def one_round() -> None:
        mixer.step()
        agent.train(config.agent.local_steps, proximal=0.0)
        mixer.state_dict()  # waits for the mix, which would else travel in the next one's time

    return one_round


def compare_errors(args: argparse.Namespace) -> None:
    """With the settings of `elmix train`. A link's speed has no bearing on the result."""
    from elmix.commands.compose import compose_config
    from elmix.distributed.group import Group
    from elmix.training.loop import Training
    from elmix.training.rounds import run_rounds

    def error(*keys: str) -> float:
        configs = (compose_config([*keys, f"seed={seed}"]) for seed in range(args.seeds))
        return fmean(run_rounds(Training(config, Group())).summary.test for config in configs)

    logging.disable(logging.WARNING)
    for data in ("digits", "synthetic"):
        for name in ("fedavg", *args.principals):
            keys = f"data={data}", f"principal={name}", "log.every=100", *args.overrides
            print_errors(f"{name} on {data}", error(*keys), error(*keys, "overlap=true"))


def print_errors(name: str, plain: float, overlapped: float) -> None:
    ratio = overlapped / plain
    print(
        f"{name:24} test error {plain:.4g}, with overlap {overlapped:.4g}: {ratio:.3f}×", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", type=int, default=1_000_000)
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--steps", type=int, default=30, help="local steps in a round")
    parser.add_argument("--principals", nargs="+", default=["moments", "heldout"])
    parser.add_argument("--repeats", type=int, default=11)
    parser.add_argument("--rounds", type=int, default=2, help="in each repeat")
    parser.add_argument("--errors", action="store_true")
    parser.add_argument("--seeds", type=int, default=5, help="for --errors")
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="for --errors")
    parser.add_argument("--rank", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.errors:
        return compare_errors(args)
    if args.rank is not None:
        return measure(args)
    isolate(3600, "tc")
    command = shlex.join([sys.executable, str(Path(__file__).resolve()), *sys.argv[1:]])
    machines = [Machine(f"rank-{rank}", rank + 1) for rank in range(args.ranks)]
    ranks = [each.start(f"{command} --rank {n}", "train.log") for n, each in enumerate(machines)]
    codes = [rank.wait() for rank in ranks]
    print(*(machine.log() for machine in machines), sep="", end="")
    sys.exit(any(codes))


if __name__ == "__main__":
    main()
