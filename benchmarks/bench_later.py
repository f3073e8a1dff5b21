"""`elmix.fit` against its peers on dates after all the training rows.

Each table trains on the first three quarters of its dates, and keeps the date as a feature. It
needs the `bench` extra: run `pip install -c constraints.txt '.[bench]'` in the clone.
"""

import argparse
from pathlib import Path

import fit_peers as peers
import numpy as np
import pandas as pd
from bench_fit import FLOOR, fitted, prepare
from fit_tables import LATER


def with_calendar(rows: pd.DataFrame) -> pd.DataFrame:
    """For the peers: the date as a trend, a season and a weekday."""
    date = pd.to_datetime(rows.date)
    turn, days = 2 * np.pi * date.dt.dayofyear / 365.25, (date - pd.Timestamp(0)).dt.days
    return rows.assign(date=days, sin=np.sin(turn), cos=np.cos(turn), weekday=date.dt.day_name())


def against_peers(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    ours, classes = fitted(train, test).error, peers.classes_of(train)
    train, test = with_calendar(train), with_calendar(test)
    return {
        where.__name__: ours
        / min(
            peers.site_errors(where(peer, train, test), test, classes).mean()
            for peer in (peers.boosting, peers.linear)
        )
        for where in (peers.pooled, peers.alone)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="of the tables that no package provides")
    add("--seed", type=int, default=0, help="of the sample of rows")
    add("--only", nargs="+", choices=LATER, metavar="TABLE")
    args = parser.parse_args()
    at_hand = [name for name, table in LATER.items() if table.is_packaged or args.folder]
    if needy := [name for name in args.only or [] if name not in at_hand]:
        parser.error(f"{needy[0]} needs the folder of tables")
    prepare()
    rows = {}
    for name in args.only or at_hand:
        rows[name] = against_peers(*LATER[name].split(args.folder, args.seed))
        print(name, *(f"{value:.3f}" for value in rows[name].values()), flush=True)
    ratios = pd.DataFrame(rows).T
    mean = np.exp(np.log(ratios.clip(lower=FLOOR)).mean())
    closing = pd.DataFrame({"geometric mean": mean, "worst": ratios.max()}).T
    print(pd.concat([ratios, closing]).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
