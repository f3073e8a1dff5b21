"""Time and memory of one mix, against one all_reduce of the same size. Memory needs Linux."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

import torch
import torch.distributed as dist
from timing import on_ranks, print_ratios, turn_about

import elmix
from elmix.distributed.group import Group


def make_model(parameters: int) -> torch.nn.Module:
    return torch.nn.Linear(1000, parameters // 1000, bias=False)


def make_mix(
    model: torch.nn.Module, group: Group, exchange: str, principal: str = "kernel"
) -> Callable[[], None]:
    """A whole mix with a dense P: screening, reports, P and the parameters."""
    return elmix.Mixer(model, principal, side=range(group.size), exchange=exchange).mix


def measure_time(group: Group, parameters: int, repeats: int) -> dict[str, list[float]]:
    values = torch.zeros(parameters)
    contenders = {"all_reduce": lambda: dist.all_reduce(values)}
    for exchange in ("sharded", "all_gather"):
        contenders[exchange] = make_mix(make_model(parameters), group, exchange)
    return turn_about(contenders, repeats)


def measure_memory(group: Group, parameters: int, *way: str) -> float:
    """Growth of the peak resident memory over that with the model alone, in model sizes."""
    make_mix(make_model(1000), group, *way)()  # loads the code, which is not per parameter
    model = make_model(parameters)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _peak_bytes()
    mix = make_mix(model, group, *way)
    for _ in range(3):
        mix()
    return (_peak_bytes() - before) / (4 * parameters)


def _peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", type=int, default=10_000_000)
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=41)
    parser.add_argument("--memory-ranks", type=int, nargs="*", default=[2, 4, 8])
    args = parser.parse_args()
    print(f"{args.parameters:,} parameters, {args.ranks} ranks")
    print_ratios(on_ranks(args.ranks, measure_time, args.parameters, args.repeats)[0])
    for way in (("sharded", "kernel"), ("sharded", "median"), ("all_gather", "kernel")):
        for ranks in args.memory_ranks:
            extra = max(on_ranks(ranks, measure_memory, args.parameters, *way))
            print(f"extra memory, {', '.join(way)}, {ranks} ranks: {extra:.2f}× the model")


if __name__ == "__main__":
    main()
