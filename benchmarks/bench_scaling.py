"""Round time against agents and model size, as a plot, and a check of the cost model."""

import argparse
from pathlib import Path
from statistics import median

import numpy as np
import torch
from bench_agents import make_training
from bench_exchange import measure_time
from bench_round import measure as measure_rounds
from timing import on_ranks, turn_about

AGENTS = [8, 16, 32, 64, 128, 256, 512, 1024]
SIZES = [10_000, 100_000, 1_000_000, 10_000_000]
# (ranks, parameters). The cost model is fitted on the first two, and checked on the rest.
MIXES = [(4, 1_000_000), (4, 10_000_000), (2, 10_000_000), (8, 10_000_000), (4, 30_000_000)]

Curves = dict[str, dict[int, float]]  # name -> x -> milliseconds


def against_agents(repeats: int) -> Curves:
    curves: Curves = {"fedavg": {}, "moments": {}, "heldout": {}}
    for agents in AGENTS:
        steps = {name: make_training(agents, name).step for name in curves}
        for name, times in turn_about(steps, repeats, calls=max(128 // agents, 2)).items():
            curves[name][agents] = 1e3 * median(times)
    return curves


def against_size(repeats: int) -> Curves:
    curves: Curves = {}
    for size in SIZES:
        rounds = int(np.clip(2_000_000 // size, 1, 10))
        for name, times in on_ranks(4, measure_rounds, size, ["moments"], repeats, rounds)[
            0
        ].items():
            curves.setdefault(name, {})[size] = 1e3 * median(times)
    return curves


def gigabytes_moved(exchange: str, ranks: int, parameters: int) -> float:
    """By all ranks together, since on one machine they share the cores that move them."""
    models_per_rank = ranks - 1 if exchange == "all_gather" else 2 * (ranks - 1) / ranks
    return ranks * models_per_rank * 4 * parameters / 1e9


def check_cost_model(repeats: int) -> None:
    timings = [on_ranks(ranks, measure_time, size, repeats)[0] for ranks, size in MIXES]
    for exchange in ("sharded", "all_gather"):
        moved = [gigabytes_moved(exchange, *mix) for mix in MIXES]
        seconds = [median(timing[exchange]) for timing in timings]
        slope, latency = np.polyfit(moved[:2], seconds[:2], 1)
        print(f"{exchange}: {1e3 * latency:.1f} ms + traffic / ({1 / slope:.2f} GB/s)")
        for (ranks, size), traffic, time in list(zip(MIXES, moved, seconds, strict=True))[2:]:
            expected = 1e3 * (latency + slope * traffic)
            print(
                f"  {ranks} ranks, {size:,}: {expected:.0f} ms expected, {1e3 * time:.0f} measured"
            )


def draw(panels: dict[tuple[str, str], Curves], path: Path) -> None:
    from matplotlib.figure import Figure  # not in the ranks, which import this file

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, ((title, across), curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, curve in curves.items():
            axes.loglog(list(curve), list(curve.values()), marker="o", markersize=4, label=name)
        axes.set_xticks(list(curve), [f"{x:,}" for x in curve])
        axes.tick_params(axis="x", which="minor", bottom=False)
        axes.set(title=title, xlabel=across, ylabel="ms a round")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--plot", type=Path, default=Path("scaling.png"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    panels = {
        ("One process, small model", "agents"): against_agents(args.repeats),
        ("Four ranks", "parameters"): against_size(args.repeats),
    }
    for (_, across), curves in panels.items():
        for name, curve in curves.items():
            print(f"{name}, ms by {across}:", ", ".join(f"{x}: {y:.1f}" for x, y in curve.items()))
    draw(panels, args.plot)
    check_cost_model(args.repeats)


if __name__ == "__main__":
    main()
