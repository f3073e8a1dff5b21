"""Time and memory of `data=table` on a clean CSV file, beside `pandas.read_csv`.

    python scripts/bench_tables.py [--rows 100000 1000000] [--sites 100] [--repeats 3] [--unique]

"Reading" goes from the file to columns whose cells are known as numbers, dates or words. "Loading"
goes on to encoded rows. Each figure is the least of several fresh processes, which take turns. Time
is CPU time, and memory is the rise in the peak resident size. Exits with status 1 if the cost of
loading a row grows by more than half.
"""

import argparse
import gc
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

from elmix.config.tables import ReadOptions, TableOptions
from elmix.data.federation import DataContext
from elmix.data.tables.reader import read_table
from elmix.data.tables.source import table
from elmix.distributed.group import Group

MOST_GROWTH = 1.5
NUMBERS = 16


def write_table(path: Path, rows: int, sites: int, unique: bool) -> None:
    """A site, a date, a category, a target, and numbers of which 2% are missing."""
    rng = np.random.default_rng(0)
    numbers = rng.normal(50, 20, (rows, NUMBERS)).round(4)
    frame = pd.DataFrame(np.where(rng.random(numbers.shape) < 0.02, np.nan, numbers))
    frame = frame.add_prefix("x").assign(
        site=rng.integers(sites, size=rows),
        date=np.datetime64("2020-01-01") + rng.integers(1500, size=rows),
        colour=rng.choice(["red", "green", "blue", "grey"], rows),
        y=numbers.sum(1).round(2),
    )
    if unique:
        frame["date"] += rng.integers(86_400, size=rows).astype("timedelta64[s]")
        frame["id"] = [f"P{row:08}" for row in range(rows)]
    frame.to_csv(path, index=False)


def read(path: Path) -> None:
    for column in read_table(path, ReadOptions(), ["y", "site"], "data.path").columns.values():
        assert len(column.kinds)


def load(path: Path) -> None:
    table(TableOptions(path=str(path), site="site", target=["y"]), DataContext(Group(), 0, 1))


def measure(work: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    gc.collect()  # or the imports' garbage is collected at some moment of the work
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
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--unique", action="store_true", help="add each row's identifier and time")
    arguments = parser.parse_args()
    print("| Rows | File | Step | Time | × read_csv | Memory | × read_csv |\n" + "| --- " * 7 + "|")
    per_row = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for rows in sorted(arguments.rows):
            in_new_process(write_table, path, rows, arguments.sites, arguments.unique)
            turns = [
                [in_new_process(measure, work, path) for work in (pd.read_csv, read, load)]
                for _ in range(arguments.repeats)
            ]
            (base_seconds, base_memory), *steps = np.min(turns, 0)
            per_row.append(steps[-1] / rows)
            for step, (seconds, memory) in zip(("Reading", "Loading"), steps, strict=True):
                print(
                    f"| {rows:,} | {path.stat().st_size / 1e6:.0f} MB | {step} | {seconds:.2f} s"
                    f" | {seconds / base_seconds:.1f} | {memory:.0f} MB"
                    f" | {memory / max(base_memory, 1):.1f} |"
                )
    growth = per_row[-1] / per_row[0]
    print(f"\nA row of the largest table costs {growth[0]:.2f} times the time", end=" ")
    print(f"and {growth[1]:.2f} times the memory of a row of the smallest.")
    return int(growth.max() > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
