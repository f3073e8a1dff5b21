"""Time and memory of `data=table`, from a CSV file to encoded rows, beside `pandas.read_csv`.

    python scripts/bench_tables.py [--rows 100000 1000000] [--sites 100]

Each figure comes from a fresh process. Time is CPU time, and memory is the rise in the peak
resident size. Exits with status 1 if the cost of a row grows by more than half.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from elmix.config.tables import TableOptions
from elmix.data.federation import DataContext
from elmix.data.tables.source import table
from elmix.distributed.group import Group

MOST_GROWTH = 1.5
NUMBERS = 16


def write_table(path: Path, rows: int, sites: int) -> None:
    """A site, a date, a category, a target, and numbers of which 2% are missing."""
    rng = np.random.default_rng(0)
    numbers = rng.normal(50, 20, (rows, NUMBERS)).round(4)
    frame = pd.DataFrame(np.where(rng.random(numbers.shape) < 0.02, np.nan, numbers))
    frame.add_prefix("x").assign(
        site=rng.integers(sites, size=rows),
        date=np.datetime64("2020-01-01") + rng.integers(1500, size=rows),
        colour=rng.choice(["red", "green", "blue", "grey"], rows),
        y=numbers.sum(1).round(2),
    ).to_csv(path, index=False)


def load(path: Path) -> None:
    table(TableOptions(path=str(path), site="site", target=["y"]), DataContext(Group(), 0, 1))


def measure(work: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    work(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, (peak - before) * unit / 1e6


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--sites", type=int, default=100)
    arguments = parser.parse_args()
    print("| Rows | File | Time | × read_csv | Memory | × read_csv |\n" + "| --- " * 6 + "|")
    per_row = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for rows in sorted(arguments.rows):
            in_new_process(write_table, path, rows, arguments.sites)
            seconds, memory = in_new_process(measure, load, path)
            base_seconds, base_memory = in_new_process(measure, pd.read_csv, path)
            per_row.append(np.array([seconds, memory]) / rows)
            print(
                f"| {rows:,} | {path.stat().st_size / 1e6:.0f} MB | {seconds:.1f} s"
                f" | {seconds / base_seconds:.1f} | {memory:.0f} MB"
                f" | {memory / max(base_memory, 1):.1f} |"
            )
    growth = per_row[-1] / per_row[0]
    print(f"\nA row of the largest table costs {growth[0]:.2f} times the time", end=" ")
    print(f"and {growth[1]:.2f} times the memory of a row of the smallest.")
    return int(growth.max() > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
