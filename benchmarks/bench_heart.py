"""`elmix.fit` on FLamby's Fed-Heart-Disease, beside the accuracies that FLamby published.

The task is that of Ogier du Terrail et al. (2022), "FLamby", whose code is under the MIT licence.
The data are UCI's Heart Disease, by Janosi, Steinbrunn, Pfisterer and Detrano (1988), CC BY 4.0.

The rows, the columns, the label and the split are FLamby's. What differs is part of each method:

- FLamby standardises the columns within each hospital (for pooled training, over all of them), and
  has one input fewer than categories. elmix encodes the raw columns itself, from totals.
- FLamby's methods give all hospitals one logistic regression, with tuned rates. Here each hospital
  has parameters of its own, and nothing is tuned. The line "common model" has none of its own.
- FLamby leaves no hospital out, so those lines have no published figure beside them.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import pandas as pd
from quality_scenarios import HEART_COLUMNS
from sklearn.model_selection import train_test_split

import elmix

PUBLISHED = {"FLamby, pooled": 0.735, "FLamby, best federated": 0.731}  # means over the hospitals
# The training and test rows that FLamby lists.
ROWS = {"cleveland": (199, 104), "hungarian": (172, 89), "switzerland": (30, 16), "va": (85, 45)}
UNUSED = ["slope", "ca", "thal"]  # which three hospitals mostly lack
CATEGORIES = ["cp", "restecg"]
TRAINING_SHARE, SPLIT_SEED = 0.66, 43


def split(file: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One hospital's training and test rows. Any stage of the disease is the class 1."""
    rows = pd.read_csv(file, names=HEART_COLUMNS.split(), na_values="?")
    rows = rows.drop(columns=UNUSED).dropna()
    rows = rows.assign(y=(rows.pop("num") > 0).astype(int), site=file.name.split(".")[1])
    cases = np.bincount(rows.y, minlength=2)
    train, test = train_test_split(
        rows,
        train_size=TRAINING_SHARE,
        test_size=1 - TRAINING_SHARE,
        random_state=SPLIT_SEED,
        stratify=rows.y if cases.min() > 2 else None,  # Switzerland has one healthy patient
    )
    return train.sort_index(), test.sort_index()


def read(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    files = [folder / "heart" / f"processed.{name}.data" for name in ROWS]
    if missing := [file for file in files if not file.is_file()]:
        raise SystemExit(f"TABLES: there is no {missing[0]}")
    parts = list(map(split, files))
    if (found := [(len(train), len(test)) for train, test in parts]) != list(ROWS.values()):
        raise SystemExit(f"these are not FLamby's rows: it has {ROWS}, and here are {found}")
    train, test = (pd.concat(each, ignore_index=True) for each in zip(*parts, strict=True))
    return train, test


def measure(train: pd.DataFrame, test: pd.DataFrame, seed: int) -> dict[str, pd.Series]:
    """Each line's figure at each hospital."""

    def accuracy(predicted: pd.Series) -> pd.Series:
        return (predicted == test.y).groupby(test.site).mean()

    settings = {"seed": seed, "data": {"categories": CATEGORIES}, "device": "cpu"}
    run = elmix.fit(train, "y", "site", out=False, leave_site_out=True, **settings)
    assert run.summary and run.summary.leave_site_out
    rows, left_out = test.drop(columns="y"), run.summary.leave_site_out.sites
    lines = {
        "naive": accuracy(test.site.map(train.groupby("site").y.mean().round())),
        "elmix": accuracy(run.predict(rows).prediction),
        "elmix, common model": accuracy(run.predict(rows, side={}).prediction),
        "left out: accuracy": pd.Series({n: 1 - s.error for n, s in left_out.items()}),
        "left out: naive": pd.Series({n: 1 - s.naive for n, s in left_out.items()}),
    }
    wanted = ("AUC", ""), ("Brier score", ""), ("calibration slope", ""), ("observed/expected", "1")
    for score, of in wanted:
        values = {
            name: next((e.value for e in site.scores if (e.score, e.of) == (score, of)), np.nan)
            for name, site in left_out.items()
        }
        lines[f"left out: {score}"] = pd.Series(values)
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", metavar="TABLES", type=Path, help="the folder that has heart/")
    parser.add_argument("--seeds", type=int, default=5, help="of the fits; the split is fixed")
    given = parser.parse_args()
    logging.getLogger("elmix").setLevel(logging.ERROR)
    train, test = read(given.tables)
    runs = [pd.DataFrame(measure(train, test, seed)).T for seed in range(given.seeds)]
    by_line = pd.concat(run.assign(mean=run.mean(axis=1)) for run in runs).groupby(
        level=0, sort=False
    )
    table = by_line.mean().assign(**{"sd over seeds": by_line["mean"].std()})
    table = pd.concat([pd.DataFrame({"mean": PUBLISHED}), table])[table.columns]
    print(table.to_string(float_format="{:.3f}".format, na_rep="-"))
    print(
        f"\nAccuracy on FLamby's {len(test)} test rows, and the mean over the hospitals. The lines"
        f' "left out" are of leave_site_out, on the {len(train)} training rows.'
    )


if __name__ == "__main__":
    main()
