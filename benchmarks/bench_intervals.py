"""How many fresh rows `predict(interval=)` covers, and how wide it is, on real tables of numbers.

The width is over that of a normal interval from the better pooled peer's error on those rows.
Where whole dates are set aside, the table lacks the date, so it is also fitted with it as `group`.
It needs the `bench` extra: run `pip install -c constraints.txt '.[bench]'` in the clone.
"""

import argparse
import logging
from pathlib import Path
from statistics import NormalDist

import fit_peers as peers
import numpy as np
import pandas as pd
from fit_tables import TABLES

import elmix


def measure(
    train: pd.DataFrame, test: pd.DataFrame, peer_error: float, coverage: float, **keywords: str
) -> dict[str, float]:
    """`peer_error` is a mean over the sites, and so is the width."""
    run = elmix.fit(train, target="y", site="site", out=False, device="cpu", **keywords)
    found = run.predict(test.drop(columns="y"), interval=coverage)
    is_covered, width = test.y.between(found.lower, found.upper), found.upper - found.lower
    normal = 2 * NormalDist().inv_cdf((1 + coverage) / 2) * peer_error**0.5
    is_wide = width > width.median()
    return {
        "covered": is_covered.mean(),
        "narrow half": is_covered[~is_wide].mean(),
        "wide half": is_covered[is_wide].mean(),
        "width": width.groupby(test.site).mean().mean() / normal,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="of the tables that no package has")
    parser.add_argument("--only", nargs="+", choices=TABLES, metavar="TABLE")
    parser.add_argument("--coverage", type=float, default=0.9)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = {}
    for name in args.only or [n for n, table in TABLES.items() if table.is_packaged or args.folder]:
        train, test = TABLES[name].split(args.folder, args.seed)
        if not peers.classes_of(train):
            each = (peers.pooled(peer, train, test) for peer in (peers.boosting, peers.linear))
            error = min(peers.site_errors(predicted, test, []).mean() for predicted in each)
            rows[name] = measure(train, test, error, args.coverage)
            if (table := TABLES[name]).together:
                dates = table.prepare(table.read(args.folder))[table.together].to_numpy()
                dated = train.assign(group=pd.factorize(dates)[0][train.index])
                rows[f"{name} by date"] = measure(dated, test, error, args.coverage, group="group")
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    print(f"mean width {np.mean(table.width[table.index.isin(TABLES)]):.3f}")


if __name__ == "__main__":
    main()
