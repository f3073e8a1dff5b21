"""The error of `elmix.fit` against ε, over that of the best peer that each site could fit alone.

Each table's schema is drafted from its training rows, which stands in for public knowledge. The
noise is secure, so no seed repeats these figures exactly. It needs the `bench` extra.
"""

import argparse
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import fit_peers as peers
import numpy as np
import pandas as pd
from bench_fit import FLOOR, fitted, prepare
from fit_tables import TABLES
from matplotlib.figure import Figure

from elmix.config.tables import TableOptions
from elmix.tables.agreed.draft import draft_schema

PLAIN = "plain"  # the column of the fit without differential privacy
BLUE, GREY = "#1f5fa8", "#9aa5b1"


def measure(train: pd.DataFrame, test: pd.DataFrame, epsilons: list[float]) -> pd.DataFrame:
    """The error over the peer's and the seconds, for each ε and without any."""
    alone = min(
        peers.site_errors(peers.alone(peer, train, test), test, peers.classes_of(train)).mean()
        for peer in (peers.boosting, peers.linear)
    )
    with TemporaryDirectory() as folder:
        os.environ["XDG_STATE_HOME"] = folder  # so that no real ledger counts these runs
        train.to_csv(rows := Path(folder, "rows.csv"), index=False)
        options = TableOptions.parse({"path": str(rows), "target": "y", "site": "site"})
        (schema := Path(folder, "schema.yaml")).write_text(draft_schema(options), "utf-8")
        fits = {e: fitted(train, test, schema=str(schema), epsilon=e) for e in epsilons}
    fits[PLAIN] = fitted(train, test)
    return pd.DataFrame({k: {"error": f.error / alone, "time": f.seconds} for k, f in fits.items()})


def geometric_mean(ratios: pd.DataFrame) -> pd.Series:
    return np.exp(np.log(ratios.clip(lower=FLOOR)).mean())


def draw(ratios: pd.DataFrame, path: Path) -> None:
    mean, private = geometric_mean(ratios), ratios.drop(columns=PLAIN)
    epsilons = list(private.columns)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    lines = axes.plot(epsilons, private.clip(lower=FLOOR).T.to_numpy(), color=GREY, linewidth=0.7)
    lines[0].set_label(f"Each of {len(ratios)} tables, with a ratio below {FLOOR} drawn at {FLOOR}")
    axes.plot(epsilons, mean[epsilons], "o-", color=BLUE, linewidth=2.5, label="Geometric mean")
    axes.axhline(mean[PLAIN], color=BLUE, linestyle="--", label="The same without --epsilon")
    axes.axhline(1, color="black", linewidth=1, label="Each site alone")
    axes.set(xscale="log", xlabel="ε (smaller is more private)", ylabel="Error over a site alone")
    axes.set_xticks(epsilons, [f"{epsilon:g}" for epsilon in epsilons])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="of the five tables that no package provides")
    add("--seed", type=int, default=0, help="of the split")
    add("--only", nargs="+", choices=TABLES, metavar="TABLE")
    add("--epsilons", nargs="+", type=float, default=[0.25, 1, 4])
    add("--plot", type=Path, help="the manual's is docs/images/epsilon.png")
    args = parser.parse_args()
    needy = [name for name in args.only or [] if not TABLES[name].is_packaged]
    if needy and not args.folder:
        parser.error(f"{needy[0]} needs the folder of tables")
    prepare()
    errors, seconds = {}, 0
    for name in args.only or [n for n, table in TABLES.items() if table.is_packaged or args.folder]:
        found = measure(*TABLES[name].split(args.folder, args.seed), sorted(args.epsilons))
        errors[name], seconds = found.loc["error"], seconds + found.loc["time"]
        print(name, *(f"{value:.3f}" for value in found.to_numpy().flat), flush=True)
    ratios = pd.DataFrame(errors).T
    table = ratios.copy()
    table.loc["geometric mean"], table.loc["worst"] = geometric_mean(ratios), ratios.max()
    table.loc["time over plain"] = seconds / seconds[PLAIN]
    print(table.to_string(float_format="{:.3f}".format))
    if args.plot:
        draw(ratios, args.plot)


if __name__ == "__main__":
    main()
