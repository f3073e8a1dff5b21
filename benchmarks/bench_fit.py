"""`elmix.fit` against LightGBM and a linear model, pooled and at each site alone, on real tables.

It needs the `bench` extra: run `pip install -c constraints.txt '.[bench]'` in the clone.
"""

import argparse
import io
import logging
import resource
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any, NamedTuple

import fit_peers as peers
import numpy as np
import pandas as pd
import torch
from fit_tables import TABLES, UNSEEN
from threadpoolctl import threadpool_limits

import elmix
from elmix.runs.records import Summary

FLOOR = 0.8  # a lower ratio counts as this in a mean, so that one easy table cannot carry it
WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "no refit": {"data": {"refit": False}},
    "no test": {"data": {"test_share": 0}},
    "averaging": {"principal": "fedavg"},
}
FAULTS = ("shuffled", "reversed", "nan")


class Fit(NamedTuple):
    error: float  # on the fresh rows, as a mean over the sites
    seconds: float  # of CPU time
    summary: Summary | None


def fitted(train: pd.DataFrame, test: pd.DataFrame, **settings: Any) -> Fit:
    classes, rows = peers.classes_of(train), test.drop(columns="y")
    with (
        TemporaryDirectory() as out,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        start = process_time()
        try:
            run = elmix.fit(train, target="y", site="site", out=out, device="cpu", **settings)
        except elmix.Diverged:
            return Fit(np.inf, np.nan, None)
        seconds = process_time() - start
        predicted = run.predict(rows)[[f"probability_{c}" for c in classes] or ["prediction"]]
    return Fit(peers.site_errors(predicted.to_numpy(), test, classes).mean(), seconds, run.summary)


def against_peers(
    train: pd.DataFrame, test: pd.DataFrame, ways: Iterable[str], baseline: bool
) -> dict[str, float]:
    def error(where: Callable[..., np.ndarray], peer: peers.Peer) -> float:
        return peers.site_errors(where(peer, train, test), test, peers.classes_of(train)).mean()

    start = process_time()
    boosted = error(peers.pooled, peers.boosting)
    row = {"LightGBM: seconds": process_time() - start}
    pooled = min(boosted, error(peers.pooled, peers.linear))
    alone = min(error(peers.alone, peer) for peer in (peers.boosting, peers.linear))
    for way in ways:
        ours, seconds, summary = fitted(train, test, **WAYS[way])
        row |= {f"{way}: pooled": ours / pooled, f"{way}: alone": ours / alone}
        row[f"{way}: seconds"] = seconds
        reports = summary and summary.test and not peers.classes_of(train)
        row[f"{way}: reported"] = summary.test / ours if reports else np.nan
    if baseline:  # tested on the peers' own test rows
        ours, _, summary = fitted(train, test, data={"test": test})
        row["its own alone"] = summary.verdict.alone / summary.verdict.test * ours / alone
    return row


def with_faults(
    train: pd.DataFrame, test: pd.DataFrame, faults: Iterable[str], ways: Iterable[str], seed: int
) -> dict[str, float]:
    """The honest sites' error, over that of a run to which the faulty quarter never came."""
    generator, names = np.random.default_rng(seed), np.sort(train.site.unique())
    faulty = generator.permutation(names)[: len(names) // 4].tolist()
    spoilt, test = train.site.isin(faulty), test[~test.site.isin(faulty)]
    without = fitted(train[~spoilt], test).error
    shuffled = train.copy()
    for site in faulty:
        shuffled.loc[train.site == site, "y"] = generator.permutation(train.y[train.site == site])
    row = {}
    for fault in faults:
        rows = shuffled if fault == "shuffled" else train
        corrupt = {} if fault == "shuffled" else {"corrupt": {"sites": faulty, "updates": fault}}
        for way in ways:
            row[f"{fault}: {way}"] = fitted(rows, test, **WAYS[way], **corrupt).error / without
    return row


def report(rows: dict[str, dict[str, float]]) -> None:
    table = pd.DataFrame(rows).T
    seconds = table.filter(like="seconds")
    ratios = table.drop(columns=seconds.columns)
    unseen = table.index.isin(UNSEEN)
    groups = {"all": ratios, "used in tuning": ratios[~unseen], "unseen": ratios[unseen]}
    for name, part in groups.items():
        if len(part):
            table.loc[f"geometric mean, {name}"] = np.exp(np.log(part.clip(lower=FLOOR)).mean())
    table.loc["median"], table.loc["worst"] = ratios.median(), ratios.max()
    if not seconds.empty:
        table.loc["time over LightGBM's"] = seconds.sum() / seconds.iloc[:, 0].sum()
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))


def made_up(sites: int, rows: int, seed: int) -> pd.DataFrame:
    """Friedman's first function of ten inputs, with a level and a slope for each site."""
    generator = np.random.default_rng(seed)
    x, site = generator.random((sites * rows, 10)), np.repeat(np.arange(sites), rows)
    level, slope = np.random.default_rng(0).normal(size=(2, sites))[:, site]
    y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3]
    y += (5 + slope) * x[:, 4] + level + generator.normal(size=len(x))
    return pd.DataFrame(x).add_prefix("x").assign(site=site.astype(str), y=y)


def cost(sites: int, rows: int) -> dict[str, float]:
    """In a process of its own, so that its peak memory is that of one fit."""
    prepare()
    train, test = made_up(sites, rows, 1), made_up(sites, 4000 // sites, 2)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error, seconds, _ = fitted(train, test)
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    boosted = peers.site_errors(peers.pooled(peers.boosting, train, test), test, []).mean()
    return {"seconds": seconds, "MB": megabytes, "error": error, "LightGBM's error": boosted}


def growth() -> None:
    costs = {}
    for sites, rows in [(20, 250), (20, 2500), (200, 250)]:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            costs[f"{sites} sites of {rows} rows"] = process.submit(cost, sites, rows).result()
    table = pd.DataFrame(costs).T
    ratios = (table / table.iloc[0])[["seconds", "MB"]].add_suffix(" over the first")
    print(table.join(ratios).to_string(float_format="{:.2f}".format))


def prepare() -> None:
    """One thread, and torch's slow first imports out of the way."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    tiny = made_up(3, 20, 0)
    fitted(tiny, tiny, rounds=1, agent={"shared_steps": 1})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="of the five tables that no package provides")
    add("--seed", type=int, default=0, help="of the split")
    add("--only", nargs="+", choices=TABLES, metavar="TABLE")
    add("--ways", nargs="+", choices=WAYS, default=["default"])
    add("--baseline", action="store_true", help="also its own model alone, over the peer alone")
    add("--faults", nargs="+", choices=FAULTS, help="spoil a quarter of the sites instead")
    add("--growth", action="store_true", help="time and memory at ten times the rows or sites")
    args = parser.parse_args()
    needy = [name for name in args.only or [] if not TABLES[name].is_packaged]
    if needy and not args.folder:
        parser.error(f"{needy[0]} needs the folder of tables")
    if args.growth:
        return growth()
    prepare()
    rows = {}
    for name in args.only or [n for n, table in TABLES.items() if table.is_packaged or args.folder]:
        split = TABLES[name].split(args.folder, args.seed)
        rows[name] = (
            with_faults(*split, args.faults, args.ways, args.seed)
            if args.faults
            else against_peers(*split, args.ways, args.baseline)
        )
        print(name, *(f"{value:.3f}" for value in rows[name].values()), flush=True)
    return report(rows)


if __name__ == "__main__":
    main()
