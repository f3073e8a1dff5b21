"""`leave_site_out` with hospitals and a dedicated principal that are real processes."""

import json

import numpy as np
import pandas as pd
import pytest
from support.sites import Sites

import elmix
from elmix.runs.summary import read_summary

NAMES = [None, "east", "north", "south", "west"]  # by rank
FIT = ["data=table", "experiment=auto", "data.path=data", "data.target=y", "device=cpu"]
FIT += ["rounds=2", "agent.shared_steps=4", "measure_alone=false", "leave_site_out=true"]
FIT += ["dedicated_principal=true", "privacy.strict=true", "min_sites=1", "timeout.stall=60"]


def rows_of(rank):
    """North has 15 cases, and so three among its test rows."""
    random = np.random.default_rng(rank)
    frame = pd.DataFrame(random.normal(size=(250, 2)).round(4), columns=["a", "b"])
    is_case = frame.a.rank() > 235 if rank == 2 else frame.a + random.normal(size=250) > 0
    return frame.assign(y=np.where(is_case, "ill", "well"))


def hospitals(folder, ranks):
    for rank in range(1, ranks):
        (folder / str(rank) / "data").mkdir(parents=True)
        rows_of(rank).to_csv(folder / str(rank) / "data" / f"{NAMES[rank]}.csv", index=False)
    sites = Sites(folder, ranks, lambda rank: FIT)
    sites.allow(2)
    return sites


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run that lost a site among the folds, and was resumed: its folders and first summary."""
    folder = tmp_path_factory.mktemp("left_out")
    with hospitals(folder, 5) as sites:
        started = [sites.start(rank, dies_in="_common_model" * (rank == 4)) for rank in range(5)]
        assert [site.finish().code for site in started[:4]] == [0] * 4
        first = read_summary(folder / "0" / "run")
        assert [site.finish().code for site in sites.start_all("resume=true")] == [0] * 5
    return [folder / str(rank) / "run" for rank in range(5)], first


def test_with_a_site_absent_the_run_ends_and_says_why_none_was_left_out(finished):
    _, first = finished
    assert first.leave_site_out is None and first.test is not None
    assert any("No site was left out in turn, because one was absent" in w for w in first.warnings)


def test_each_site_has_what_one_process_finds(finished):
    settings = {"rounds": 2, "agent": {"shared_steps": 4}, "measure_alone": False, "device": "cpu"}
    tables = {name: rows_of(rank) for rank, name in enumerate(NAMES) if name}
    run = elmix.fit(tables, "y", out=False, leave_site_out=True, **settings)
    for name, folder in zip(NAMES[1:], finished[0][1:], strict=True):
        ((own, found),) = read_summary(folder).leave_site_out.sites.items()
        expected = run.summary.leave_site_out.sites[name]
        assert own == name and found.rows == 250 and found.naive == expected.naive
        values = [[each.value for each in site.scores] for site in (found, expected)]
        assert values[0] and values[0] == pytest.approx(values[1], abs=0.01)


def test_rank_0_is_told_all_but_what_counts_rare_cases_and_the_record_has_it(finished):
    told = read_summary(finished[0][0]).leave_site_out.sites
    assert told["east"] == read_summary(finished[0][1]).leave_site_out.sites["east"]
    north = told["north"]
    assert north.withholds and (north.error, north.naive, north.scores) == (None, None, [])
    lines = map(json.loads, (finished[0][2] / "sent.jsonl").read_text().splitlines())
    sent = [line for line in lines if "what" in line]
    (result,) = [line for line in sent if "LeftOutSite" in line["what"]]
    assert result["to"] == [0] and '"withholds": true' in json.dumps(result)
    assert all(line["masked"] for line in sent if line["what"].startswith("sum of"))


def test_three_sites_are_refused_before_any_gradient_is_sent(tmp_path):
    with hospitals(tmp_path, 4) as sites:
        ends = [site.finish() for site in sites.start_all()]
    assert all(end.code for end in ends)
    assert "with a site left out (leave_site_out) there are only two sites" in ends[0].err
    records = [path.read_text() for path in tmp_path.rglob("sent*.jsonl")]
    assert records and not any("sum of gradient" in text for text in records)
