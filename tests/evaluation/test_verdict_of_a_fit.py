"""The keys of the test rows reach the verdict, in one process and on masked ranks."""

import json

import numpy as np
import pandas as pd
import pytest
from support.commands import ELMIX, run

import elmix

QUICK = {"rounds": 2, "agent": {"shared_steps": 15}, "device": "cpu"}


def table(days=100, seed=0):
    """Four sites have nearly the same row on each date."""
    random = np.random.default_rng(seed)
    x, weather = np.tile(random.normal(size=(2, days)), 4) + 0.01 * random.normal(
        size=(2, 4 * days)
    )
    dates = np.tile(pd.date_range("2024-01-01", periods=days).strftime("%Y-%m-%d"), 4)
    sites = np.repeat(list("abcd"), days)
    return pd.DataFrame({"site": sites, "date": dates, "x": x, "y": 3 * x + weather}).round(4)


def width(rows, site="site", **settings):
    """Of the interval for the logarithm of the errors' ratio."""
    verdict = elmix.fit(rows, "y", site, out=False, **QUICK, **settings).summary.verdict
    return np.log((1 - verdict.low) / (1 - verdict.high))


def test_more_agents_on_the_same_test_rows_give_no_more_evidence():
    rows = table(300)[:300].drop(columns=["site", "date"])
    dealt = {"rows_per_agent": 200, "replacement": True}
    assert width(rows, None, agents=9, data=dealt) > 0.6 * width(rows, None, agents=1, data=dealt)


@pytest.mark.parametrize("left_out", [[], ["site"]])
def test_copies_of_the_given_test_rows_give_no_more_evidence(left_out):
    tests = table(40, 1).drop(columns=left_out)
    once, often = (width(table(), data={"test": rows}) for rows in (tests, pd.concat([tests] * 9)))
    assert often == pytest.approx(once, rel=0.05)


def test_masked_ranks_find_the_verdict_of_one_process_from_totals(tmp_path):
    (tmp_path / "data").mkdir()
    for name, rows in table().groupby("site"):
        rows.drop(columns="site").to_csv(tmp_path / "data" / f"{name}.csv", index=False)
    line = [
        *ELMIX,
        "fit",
        "data",
        "--target",
        "y",
        "rounds=2",
        "agent.shared_steps=8",
        "device=cpu",
    ]
    verdicts = []
    for out, more in (("one", []), ("many", ["launch.nproc=3", "dedicated_principal=true"])):
        outcome = run([*line, *more, "--out", out], tmp_path)
        assert outcome.code == 0, outcome.err
        verdicts.append(json.loads((tmp_path / out / "summary.json").read_text())["verdict"])
    assert verdicts[1] == pytest.approx(verdicts[0], abs=1e-3)
    sent = map(json.loads, (tmp_path / "many/ranks/1/sent.jsonl").read_text().splitlines())
    masked = {line["what"] for line in sent if line.get("masked")}
    assert {"sum of sites in buckets", "sum of gain variances"} <= masked
