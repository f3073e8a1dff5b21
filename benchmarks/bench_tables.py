"""Time and memory of `data=table` on a clean CSV file, beside `pandas.read_csv`.

    python benchmarks/bench_tables.py [--rows 100000 1000000] [--sites 100] [--repeats 3]
        [--kinds plain unique whole quoted]

"Reading" goes from the file to columns whose cells are known as numbers, dates or words. "Loading"
goes on to encoded rows. Each figure is the least of several fresh processes, which take turns. Time
is CPU time, and memory is the rise in the peak resident size. Exits with status 1 if the cost of
loading a row grows by more than half.
"""

import argparse
import csv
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
from elmix.data.tables.source import table
from elmix.distributed.group import Group
from elmix.federation.sums import Sums
from elmix.tables.read.reader import read_table

MOST_GROWTH = 1.5
NUMBERS = 16
KINDS = {
    "plain": "numbers with four decimals",
    "unique": "and each row's own identifier and time",
    "whole": "whole numbers of one to three digits",
    "quoted": "text in quotes, NA for gaps, and Windows line ends",
}


def write_table(path: Path, rows: int, sites: int, kind: str) -> None:
    """A site, a date, a category, a target, and numbers of which 2% are missing."""
    rng = np.random.default_rng(0)
    numbers = rng.normal(50, 20, (rows, NUMBERS)).round(0 if kind == "whole" else 4)
    frame = pd.DataFrame(np.where(rng.random(numbers.shape) < 0.02, np.nan, numbers))
    frame = frame.astype("Int64") if kind == "whole" else frame
    frame = frame.add_prefix("x").assign(
        site=rng.integers(sites, size=rows),
        date=np.datetime64("2020-01-01") + rng.integers(1500, size=rows),
        colour=rng.choice(["red", "green", "blue", "grey"], rows),
        y=numbers.sum(1).round(2),
    )
    if kind == "unique":
        frame["date"] += rng.integers(86_400, size=rows).astype("timedelta64[s]")
        frame["id"] = [f"P{row:08}" for row in range(rows)]
    if kind == "quoted":
        text = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
        path.write_bytes(text.replace('""', "NA").encode())
    else:
        frame.to_csv(path, index=False)


def read(path: Path) -> None:
    for column in read_table(path, ReadOptions(), ["y", "site"], "data.path").columns.values():
        assert len(column.kinds)


def load(path: Path) -> None:
    table(TableOptions(path=str(path), site="site", target=["y"]), DataContext(Sums(Group()), 0, 1))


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


def compare(path: Path, kind: str, arguments: argparse.Namespace) -> np.ndarray:
    """Prints a line for each size, and returns the growth in a row's time and memory."""
    per_row = []
    for rows in sorted(arguments.rows):
        in_new_process(write_table, path, rows, arguments.sites, kind)
        turns = [
            [in_new_process(measure, work, path) for work in (pd.read_csv, read, load)]
            for _ in range(arguments.repeats)
        ]
        (base, base_memory), (reading, _), (seconds, memory) = np.min(turns, 0)
        per_row.append(np.array([seconds, memory]) / rows)
        print(
            f"| {kind} | {rows:,} | {path.stat().st_size / 1e6:.0f} MB | {reading / base:.1f}"
            f" | {seconds / base:.1f} ({seconds:.1f} s)"
            f" | {memory / max(base_memory, 1):.1f} ({memory:.0f} MB) |"
        )
    return per_row[-1] / per_row[0]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=3)
    kinds = "; ".join(f"{kind}: {text}" for kind, text in KINDS.items())
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), help=kinds)
    arguments = parser.parse_args()
    print("| Kind | Rows | File | Reading | Loading | Memory of loading |\n" + "| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        growth = np.max([compare(path, kind, arguments) for kind in arguments.kinds], 0)
    print(f"\nA row of the largest table costs at most {growth[0]:.2f} times the time", end=" ")
    print(f"and {growth[1]:.2f} times the memory of a row of the smallest.")
    return int(growth.max() > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
