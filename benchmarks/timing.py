"""What the speed benchmarks share: ranks on loopback, and timings taken turn about."""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing

from elmix.core.serialization import pack, unpack
from elmix.distributed.group import Group


def on_ranks(ranks: int, work: Callable[..., Any], *args: Any) -> list[Any]:
    """Each rank's result of `work(group, *args)`, on one thread a rank."""
    torch.multiprocessing.set_forkserver_preload(["elmix.training.loop", "torch._dynamo"])
    with tempfile.TemporaryDirectory() as folder:
        given = (ranks, Path(folder), work, args)
        torch.multiprocessing.start_processes(_rank, given, ranks, start_method="forkserver")
        return [unpack(Path(folder, str(rank)).read_bytes()) for rank in range(ranks)]


def _rank(rank: int, ranks: int, folder: Path, work: Callable[..., Any], args: Any) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks)
    (folder / str(rank)).write_bytes(pack(work(Group(dist.group.WORLD), *args)))
    dist.barrier()
    dist.destroy_process_group()


def turn_about(
    contenders: dict[str, Callable[[], object]],
    repeats: int,
    calls: int = 1,
    clock: Callable[[], float] = perf_counter,
) -> dict[str, list[float]]:
    """Seconds a call, for each repeat. Taking turns spreads the machine's moods over all."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats + 1):
        for name, contender in contenders.items():
            _wait_for_all()
            start = clock()
            for _ in range(calls):
                contender()
            _wait_for_all()
            seconds[name].append((clock() - start) / calls)
    return {name: times[1:] for name, times in seconds.items()}  # the first warms up


def print_ratios(seconds: dict[str, list[float]]) -> None:
    """Each median, and the median ratio to the first contender with its quartiles."""
    baseline = next(iter(seconds.values()))
    for name, times in seconds.items():
        ratios = sorted(time / base for time, base in zip(times, baseline, strict=True))
        low, high = ratios[len(ratios) // 4], ratios[-1 - len(ratios) // 4]
        print(
            f"{name:32} {median(times) * 1e3:9.1f} ms {median(ratios):7.2f}×"
            f"  ({low:.2f} to {high:.2f})"
        )


def _wait_for_all() -> None:
    if dist.is_initialized():
        dist.barrier()
