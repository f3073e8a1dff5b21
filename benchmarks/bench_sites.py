"""Time and peak memory of runs on a table with as many sites as elmix accepts. Needs Linux."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

from elmix.tables.read.limits import MAX_SITES

TABLE = ["data=table", "data.path=rows.csv", "data.target=y", "data.site=site"]
RUNS = {
    "fedavg": ["train", *TABLE, "principal=fedavg"],
    "heldout": ["train", *TABLE, "principal=heldout"],
    "fit": ["fit", "rows.csv", "--target", "y", "--site", "site", "agent.shared_steps=10"],
}


def make_table(sites: int, rows: int) -> pd.DataFrame:
    """Eight features with slopes that the sites share, and a level of each site's own."""
    generator = np.random.default_rng(0)
    x, site = generator.normal(size=(sites * rows, 8)), np.repeat(np.arange(sites), rows)
    y = x @ generator.normal(size=8) + generator.normal(size=sites)[site]
    table = pd.DataFrame(x).add_prefix("x").assign(y=y + generator.normal(0, 0.3, len(y)))
    return table.round(4).assign(site=[f"site {number}" for number in site])


def measure(arguments: list[str], folder: Path) -> tuple[float, int]:
    """The command's seconds, and its peak resident bytes."""
    command, start = [sys.executable, "-m", "elmix", *arguments, "device=cpu"], perf_counter()
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"exit code {process.returncode}\n{(folder / 'log').read_text()}")
    return perf_counter() - start, 1024 * usage.ru_maxrss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=MAX_SITES)
    parser.add_argument("--rows", type=int, default=40, help="at each site")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    args = parser.parse_args()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    print(f"{args.sites:,} sites of {args.rows} rows, {memory / 1e9:.1f} GB of memory")
    first = None
    for name in args.runs:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            make_table(args.sites, args.rows).to_csv(folder / "rows.csv", index=False)
            seconds, peak = measure([*RUNS[name], f"rounds={args.rounds}", "run_dir=run"], folder)
            summary = json.loads((folder / "run" / "summary.json").read_text())
            saved = sum(path.stat().st_size for path in (folder / "run").rglob("*"))
        first = first or (seconds, peak)
        print(
            f"{name:8} {seconds:6.0f} s {seconds / first[0]:5.1f}×   peak {peak / 1e9:5.2f} GB"
            f" {peak / first[1]:4.1f}×, {peak / memory:4.0%} of memory"
            f"   folder {saved / 1e9:.2f} GB"
            f"   test error {summary['test'] / summary['naive']:.3f} of the naive guess's",
            flush=True,
        )


if __name__ == "__main__":
    main()
