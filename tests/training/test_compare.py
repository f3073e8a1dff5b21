import json
from statistics import fmean, stdev

import pandas as pd
import pytest
from PIL import Image
from support.commands import SMALL, elmix, train

from elmix.commands.compare import choose_methods
from elmix.config.components import BUILT_IN, choose
from elmix.config.schema import Config
from elmix.report.comparison import Result, save_plot, save_tables

pytestmark = pytest.mark.usefixtures("no_report")

QUICK = [*SMALL, "rounds=3", "agents=3"]


def compare(folder, *arguments):
    outcome = elmix("compare", *QUICK, "--out", folder, *arguments)
    assert outcome.code == 0, outcome.err
    return outcome, pd.read_csv(folder / "compare.csv", index_col="method")


@pytest.mark.parametrize(
    ("method", "same_as"),
    [
        ("moments", []),
        (
            "fedavg+finetune",
            ["principal=fedavg", "agent.finetune_steps=10", "data.heldout_share=0"],
        ),
    ],
)
def test_a_row_is_what_training_gives_with_those_seeds(tmp_path, method, same_as):
    outcome, table = compare(tmp_path / "out", "--principals", method, "--seeds", 2, "seed=4")
    summaries = []
    for seed in (4, 5):
        train(*QUICK, *same_as, f"seed={seed}", f"run_dir={tmp_path / str(seed)}")
        summaries.append(json.loads((tmp_path / str(seed) / "summary.json").read_text()))
    means = [summary["test"] for summary in summaries]
    worst = max(fmean(summary["sites"][site]["test"] for summary in summaries) for site in "012")
    row = table.loc[method]
    assert [row["mean"], row.spread, row.worst] == pytest.approx(
        [fmean(means), stdev(means), worst]
    )
    assert f"{fmean(means):#.4g}" in outcome.out
    assert ("they train on those 12 too" in outcome.err) == bool(same_as)
    assert outcome.err.count("Synthetic data") == 1


def test_by_default_every_principal_runs_and_the_best_comes_first(tmp_path):
    _, table = compare(tmp_path, "--seeds", 1, "agents=5")
    assert set(table.index) == {*BUILT_IN["principal"], "fedavg+finetune"}
    assert table["mean"].is_monotonic_increasing
    assert len(pd.read_csv(tmp_path / "compare_sites.csv")) == 5 * len(table)
    assert Image.open(tmp_path / "compare.png").width > 800
    assert "already holds" in elmix("compare", f"run_dir={tmp_path}").errors[0]


def test_on_a_table_auto_is_compared_on_the_same_test_rows(tmp_path):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta([n // 6 for n in range(120)], "D")
    rows = pd.DataFrame({"day": days, "site": [*"abc"] * 40, "x": [n % 7 for n in range(120)]})
    rows.assign(y=rows.x + rows.index / 50).to_csv(tmp_path / "t.csv", index=False)
    data = [f"data.path={tmp_path / 't.csv'}", "data.site=site", "data.target=y", "data.drop=day"]
    settings = ["data=table", *data, "rounds=1", "heldout_at=sites"]
    own = ["model=linear", "agent.lr=0.01", "--out", tmp_path / "out", "--seeds", 1]
    outcome = elmix("compare", *settings, *own)
    assert outcome.code == 0, outcome.err
    table = pd.read_csv(tmp_path / "out" / "compare.csv", index_col="method")
    assert table["mean"].notna()[["auto", "heldout", "moments", "fedavg", "local"]].all()
    train(*settings, "experiment=auto", "data_rules=basic", f"run_dir={tmp_path / 'auto'}")
    summary = json.loads((tmp_path / "auto" / "summary.json").read_text())
    assert table["mean"]["auto"] == pytest.approx(summary["test"])


def test_a_method_that_diverges_or_cannot_run_is_a_row(tmp_path):
    wild = ["agent.lr=1e6", "agent.clip_norm=null", "data.heldout_share=0"]
    outcome, table = compare(tmp_path, "--principals", "local,moments", *wild)
    assert table.note["local"] == "diverged"
    assert table.note["moments"].startswith("cannot run: ")
    assert table["mean"].isna().all()
    assert "diverged" in outcome.out
    assert "All methods train on the same rows" in outcome.err


def test_a_finite_blow_up_counts_as_diverged(tmp_path):
    faults = ["corrupt.sites=[1]", "corrupt.updates=reversed", "rounds=8", "data.heldout_share=0"]
    train(*QUICK, *faults, "principal=fedavg", f"run_dir={tmp_path / 'run'}")
    assert 50 < json.loads((tmp_path / "run" / "summary.json").read_text())["test"] < 1e9
    _, table = compare(tmp_path / "out", "--principals", "fedavg,median", "--seeds", 1, *faults)
    assert table.note["fedavg"] == "diverged"
    assert table["mean"]["median"] < 2


def test_corrupted_sites_are_not_scored(tmp_path):
    faults = ["corrupt.sites=[1]", "corrupt.updates='nan'"]
    _, table = compare(tmp_path, "--principals", "median", "--seeds", 1, *faults)
    assert table.note["median"] == "left out 1 unusable site"
    assert pd.read_csv(tmp_path / "compare_sites.csv").site.tolist() == [0, 2]


def test_one_bad_seed_leaves_no_flattering_mean_and_names_stay_text(tmp_path):
    results = [
        Result("$shaky{$", {0: {"a": 0.1}}, {1: "cannot run: $\\frac{$"}),
        Result("steady", {0: {"=a": 9.0, "b": 0.01}, 1: {"=a": 7.0, "b": 0.01}}),
    ]
    save_tables(results, tmp_path)
    save_plot(results, "error", tmp_path)
    steady, shaky = pd.read_csv(tmp_path / "compare.csv").itertuples()
    assert (steady.worst, steady.worst_site) == (8, "'=a")
    assert pd.isna(shaky.mean)
    assert shaky.note.endswith("(1 of 2 seeds)")


def test_the_users_own_principal_options_and_closing_steps_are_kept():
    principal = choose("principal", "trimmed_mean", trim=0.1)
    config = Config.parse({"principal": principal, "agent": {"finetune_steps": 7}})
    methods = choose_methods(config, None, Config)
    assert methods["trimmed_mean"].principal == principal
    steps = [methods[name].agent.finetune_steps for name in ("fedavg", "fedavg+finetune", "local")]
    assert steps == [0, 7, 7]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--principals", "fedavg,medain"], 'did you mean "median"'),
        (["--seeds", "0"], "--seeds"),
        (["agent.rl=1"], "agent.rl: no such key"),
        (["data.test_share=0"], "no site has test rows"),
        (["model=cnn"], "needs images"),
        (["--out", f"{__file__}/inside"], "cannot write"),
    ],
)
def test_a_fault_that_every_method_would_meet_stops_at_once(tmp_path, arguments, message):
    outcome = elmix("compare", "data=synthetic", f"run_dir={tmp_path / 'out'}", *arguments)
    assert message in outcome.errors[0]
    assert not (tmp_path / "out").exists()
