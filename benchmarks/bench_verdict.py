"""How often `elmix fit` claims that joining cut the error, on tables whose target is pure noise.

It fails if over 5% of all runs do, or clearly more than that on one kind of table.
"""

import argparse
import logging
import sys
from collections import Counter
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.stats import binomtest

import elmix
from elmix.runs.records import Finding

MOST = 0.05
VISITS = 5


@dataclass(frozen=True)
class Noise:
    sites: int
    rows: int  # at each site
    columns: int = 8
    cases: float | None = None  # the share of the rarer of two classes, or None for numbers
    is_skewed: bool = False
    shared: Literal["patient_id", "date"] | None = None  # rows with one value are nearly alike

    def draw(self, seed: int) -> pd.DataFrame:
        random, rows = np.random.default_rng(seed), np.arange(self.sites * self.rows)
        values = random.normal(size=(len(rows), self.columns + 1))
        keys = rows // VISITS if self.shared == "patient_id" else rows % self.rows
        if self.shared:
            values = 0.95 * random.normal(size=values.shape)[keys] + 0.3 * values
        table = pd.DataFrame(values[:, 1:].round(3)).add_prefix("x")
        table["site"], y = [f"s{site}" for site in rows // self.rows], values[:, 0]
        if self.shared == "patient_id":
            table["patient_id"] = [f"P{key}" for key in keys]
        elif self.shared:  # in no order, so that the date itself says nothing
            days = 7 * random.permutation(self.rows)[keys]
            table["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
        if self.cases:
            return table.assign(y=np.where(y > np.quantile(y, 1 - self.cases), "ill", "well"))
        return table.assign(y=(np.exp(1.5 * y) if self.is_skewed else y).round(3))


TABLES = {
    "numbers, 20 sites": Noise(20, 30),
    "numbers, 3 sites": Noise(3, 200),
    "numbers, 60 sites": Noise(60, 10),
    "numbers, wide": Noise(6, 50, columns=60),
    "skewed numbers": Noise(10, 60, is_skewed=True),
    "balanced classes": Noise(20, 30, cases=0.5),
    "balanced classes, wide": Noise(4, 75, columns=60, cases=0.5),
    "rare class": Noise(10, 60, cases=0.03),
    "repeated patients": Noise(6, 100, shared="patient_id"),
    "repeated patients, classes": Noise(6, 100, cases=0.3, shared="patient_id"),
    "shared dates": Noise(12, 50, shared="date"),
    "shared dates, classes": Noise(12, 50, cases=0.3, shared="date"),
}


def finding(table: pd.DataFrame, seed: int) -> Finding | None:
    summary = elmix.fit(table, "y", "site", out=False, seed=seed, device="cpu").summary
    return summary.verdict.finding if summary and summary.verdict else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="on each kind of table")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES), metavar="NAME")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    logging.disable(logging.WARNING)
    findings, failed = get_args(Finding), False

    def show(name: str, found: Counter[Finding | None]) -> None:
        cells = " | ".join(str(found[each]) for each in findings)
        print(f"| {name} | {found.total()} | {cells} | {found['gain'] / found.total():.1%} |")
        sys.stdout.flush()

    print(f"| Table | Runs | {' | '.join(findings)} | False claims |\n{'| --- ' * 7}|")
    total: Counter[Finding | None] = Counter()
    for name in arguments.tables:
        start = 1000 * list(TABLES).index(name)
        seeds = range(start, start + arguments.runs)
        found = Counter(finding(TABLES[name].draw(seed), seed) for seed in seeds)
        show(name, found)
        total += found
        failed |= binomtest(found["gain"], len(seeds), MOST, "greater").pvalue < 0.05
    show("All", total)
    if failed or total["gain"] > MOST * total.total():
        sys.exit(f"over {MOST:.0%} of the runs claimed a gain")


if __name__ == "__main__":
    main()
