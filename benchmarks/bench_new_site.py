"""How good is a model made from side information alone? Leaves Seoul's stations out in turn.

    python benchmarks/bench_new_site.py Bias_correction_ucl.csv

The models train on the summers of 2013 to 2016 at four fifths of the stations, and are scored on
the summer of 2017 at the others. So neither the place nor the day's weather was seen in training.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import pandas as pd

import elmix
from elmix.config.components import choose
from elmix.config.schema import Config
from elmix.distributed.group import Group
from elmix.predict.trained import TrainedRun
from elmix.runs.model_files import save_models
from elmix.runs.summary import write_summary
from elmix.training.loop import Training

SITE, TARGET, FORECAST = "station", "Next_Tmax", "LDAPS_Tmax_lapse"
SIDE = ["lat", "lon", "DEM", "Slope"]
FOLDS = 5


def train(rows: pd.DataFrame, principal: str, seed: int, folder: Path) -> TrainedRun:
    folder.mkdir()
    path = folder / "rows.csv"
    rows.to_csv(path, index=False)
    columns = {"site": SITE, "target": TARGET, "drop": ["Date", "Next_Tmin"], "side_columns": SIDE}
    by_date = {"split": "groups", "split_by": "Date"}
    data = choose("data", "table", path=str(path), test_share=0, **columns, **by_date)
    config = Config.parse({"data": data, "principal": choose("principal", principal), "seed": seed})
    training = Training(config, Group())
    while not training.done:
        training.step()
    summary = training.finish()
    assert summary is not None
    save_models(folder, config, training.federation, training.models(), training.group, False)
    write_summary(folder, summary)
    return elmix.load(folder)


def errors(table: pd.DataFrame, principal: str, seed: int, folder: Path) -> pd.Series:
    """Each way of predicting, with its mean squared error averaged over the stations."""
    past, future = table[table.Date < "2017"], table[table.Date >= "2017"]
    stations = table.groupby(SITE)[SIDE].first()
    places = (stations - stations.mean()) / stations.std()
    predictions = future[[FORECAST]].rename(columns={FORECAST: "the weather model's forecast"})
    for fold in range(FOLDS):
        absent = stations.index[fold::FOLDS]
        run = train(past[~past[SITE].isin(absent)], principal, seed, folder / str(fold))
        rows = future[future[SITE].isin(absent)]
        from_side = run.predict(rows, side="rows").prediction
        by_station = pd.DataFrame({site: run.predict(rows, site).prediction for site in run.sites})
        predictions.loc[rows.index, "new site, from side information"] = from_side
        predictions.loc[rows.index, "mean of all stations' predictions"] = by_station.mean(axis=1)
        for station, own in rows.groupby(SITE):
            nearest = ((places.drop(absent) - places.loc[station]) ** 2).sum(axis=1).idxmin()
            predictions.loc[own.index, "the nearest station's model"] = by_station[str(nearest)]
    everyone = train(past, principal, seed, folder / "all")
    predictions["its own model, had it trained"] = everyone.predict(future).prediction
    return (predictions.sub(future[TARGET], axis=0) ** 2).groupby(future[SITE]).mean().mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("table", type=Path, help="Bias_correction_ucl.csv, of UCI data set 514")
    parser.add_argument("--principals", default="heldout,moments")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    logging.getLogger("elmix").setLevel(logging.ERROR)  # each fold would warn of the same gaps
    table = pd.read_csv(arguments.table).dropna(subset=[SITE, TARGET, FORECAST]).astype({SITE: int})
    columns = {}
    for principal in arguments.principals.split(","):
        by_seed = []
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                by_seed.append(errors(table, principal, seed, Path(folder)))
        scores = pd.concat(by_seed, axis=1)
        columns[principal] = scores.apply(lambda s: f"{s.mean():.2f} ± {s.std():.2f}", axis=1)
    print("Mean squared error in °C², ± the standard deviation over seeds")
    print(pd.DataFrame(columns).to_string())


if __name__ == "__main__":
    main()
