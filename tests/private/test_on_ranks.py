"""`elmix fit --epsilon` as a coordinator and three sites see it."""

import json
import shutil

import pytest
from support.commands import ELMIX, elmix, run
from support.private import FIT, SCHEMA, rows_of, run_apart, write_homes

from elmix import load
from elmix.private.learning import STEPS

APART = [*FIT, "dedicated_principal=true"]
TABLES = [None, *map(rows_of, (1, 2, 3))]


def asking(*epsilons, more=()):
    return [[*APART, *(["--epsilon", str(e)] if e else []), *more] for e in epsilons]


def ledger(home):
    return [json.loads(line) for f in home.glob("state/elmix/*.jsonl") for line in f.open()]


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """A site dies once its 20th share has left. An older copy of rank 0's folder is kept."""
    folder = tmp_path_factory.mktemp("sites")
    write_homes(folder, TABLES)
    broken = run_apart(folder, asking(2, 2, 4, 2), dies=[2, 20])
    shutil.copytree(folder / "0" / "run", folder / "older")
    return folder, broken, run_apart(folder, asking(2, 2, 4, 2, more=["resume=true"]))


def test_a_run_that_lost_a_site_resumes_without_sending_a_sum_twice(resumed):
    folder, broken, end = resumed
    assert all(broken.codes) and end.codes == [0] * 4
    for rank in (1, 2, 3):
        (entry,) = ledger(folder / str(rank))
        sent = (folder / str(rank) / "run" / "sent.jsonl").read_text().splitlines()
        shares = sum(json.loads(line).get("masked", False) for line in sent)
        assert STEPS - 1 <= shares == sum(each["times"] for each in entry["spent"]) <= STEPS
        assert entry["epsilon"] == 2  # the coordinator's, also where the site would allow 4


def test_each_site_ends_with_its_own_result(resumed):
    folder, _, end = resumed
    for rank in (1, 2, 3):
        run_dir = folder / str(rank) / "run"
        trained = load(run_dir)
        summary, guarantee = trained.summary, trained.summary.privacy.guarantee
        assert (trained.sites, summary.all_sites) == ([f"site{rank}"], 3)
        assert (guarantee.epsilon, guarantee.delta, guarantee.runs) == (2, 1e-5, 1)
        assert summary.verdict and summary.test < summary.naive / 5
        rows = rows_of(rank)
        assert (trained.predict(rows).prediction - rows.y).abs().mean() < 0.5
        assert elmix("evaluate", run_dir, run_dir.parent / "data" / f"site{rank}.csv").code == 0
        for text in ((run_dir / "report.html").read_text("utf-8"), end.outcomes[rank].out):
            assert "spent ε = 2 at δ = 1e-05" in text and "on training" in text
            assert "The common model is covered" in text and "own model is not covered" in text


def test_the_coordinator_ends_with_the_common_model_alone(resumed):
    run_dir = resumed[0] / "0" / "run"
    trained = load(run_dir)
    assert (trained.sites, trained.summary.sites, trained.summary.test) == ([], {}, None)
    assert trained.predict(rows_of(2)).prediction.notna().all()
    assert "gets no scores" in (run_dir / "report.html").read_text("utf-8")
    assert elmix("report", run_dir).code == 0


def test_an_older_copy_of_the_folder_cannot_spend_again(resumed, tmp_path):
    folder = resumed[0]
    (folder / "0" / "run").rename(tmp_path / "latest")
    shutil.copytree(folder / "older", folder / "0" / "run")
    try:
        seen = run_apart(folder, asking(2, 2, 2, 2, more=["resume=true"]))
    finally:
        shutil.rmtree(folder / "0" / "run")
        (tmp_path / "latest").rename(folder / "0" / "run")
    assert all("would spend epsilon twice" in outcome.err for outcome in seen.outcomes)
    assert not seen.shares(1)


@pytest.mark.parametrize(
    ("first", "own", "reason"),
    [
        (
            ["--epsilon", "8"],
            ["--epsilon", "1"],
            "asks for epsilon 8.0, and rank 1 allows at most 1",
        ),
        ([], ["--epsilon", "1"], "asks for no differential privacy"),
        (["privacy.sums=plain"], ["--epsilon", "1"], "asks for no differential privacy"),
        (["--epsilon", "1", "privacy.delta=0.01"], ["--epsilon", "1"], "asks for delta 0.01"),
        (["--epsilon", "2"], ["--epsilon", "2", "privacy.budget=1"], "allows epsilon 1 in all"),
        (["--epsilon", "2"], [], "privacy.epsilon is 2.0 on rank 0 but null"),
    ],
)
def test_a_site_refuses_a_coordinator_that_asks_for_more(tmp_path, first, own, reason):
    write_homes(tmp_path, TABLES[:2])
    seen = run_apart(tmp_path, [[*APART, *first], [*APART, *own]])
    assert seen.codes == [2, 2] and reason in seen.outcomes[1].err
    assert not seen.shares(1) and not ledger(tmp_path / "1")


def test_a_sweep_on_ranks_is_refused(tmp_path):
    write_homes(tmp_path, TABLES[:2])
    seen = run_apart(tmp_path, asking(1, 1, more=["-m", "seed=0,1"]))
    assert all("sweep under torchrun" in outcome.err for outcome in seen.outcomes)
    assert not seen.shares(1)


def test_sites_whose_schemas_differ_are_refused(tmp_path):
    write_homes(tmp_path, TABLES[:2])
    (tmp_path / "1" / "schema.yaml").write_text(SCHEMA.replace("500", "600"))
    seen = run_apart(tmp_path, asking(1, 1))
    assert all("different schemas" in outcome.err for outcome in seen.outcomes)


@pytest.mark.parametrize("fault", ["cell", "line", "site"])
def test_what_is_wrong_with_a_file_stays_at_its_site(tmp_path, fault):
    rows = rows_of(1).astype({"a": object}).assign(place="site1")
    if fault == "cell":
        rows.loc[75, "a"] = "smudge"
    if fault == "site":
        rows.loc[75, "place"] = "smudge"
    write_homes(tmp_path, [None, rows])
    if fault == "line":
        with (tmp_path / "1" / "data" / "site1.csv").open("a") as file:
            file.write("1,2,plain,3,P,site1,smudge,smudge\n1,2,plain,3,P,site1\n")
    seen = run_apart(tmp_path, asking(1, 1, more=["--site", "place"]))
    assert seen.codes == [2, 2] and "site1.csv" in seen.outcomes[1].err
    (heard,) = seen.outcomes[0].errors
    assert "only its own terminal says why" in heard and "csv" not in heard
    assert not any(b"smudge" in v or b"csv" in v for v in (seen.store or {}).values())
    assert not seen.shares(1) and not ledger(tmp_path / "1")


def test_ranks_that_share_a_folder_leave_one_run(tmp_path):
    write_homes(tmp_path, [rows_of(0)])
    home = tmp_path / "0"
    for number in (1, 2, 3):
        rows_of(number).to_csv(home / "data" / f"site{number}.csv", index=False)
    more = ["--epsilon", "4", "launch.nproc=3", "privacy.ledger=spent.jsonl", "privacy.budget=4"]
    outcome = run([*ELMIX, *FIT, *more], home)
    assert outcome.code == 0, outcome.err
    assert len((home / "spent.jsonl").read_text().splitlines()) == 1
    trained = load(home / "run")
    assert trained.sites == [f"site{number}" for number in range(4)]
    rows = rows_of(3).assign(site="site3")
    assert (trained.predict(rows).prediction - rows.y).abs().mean() < 0.5
    assert (home / "run" / "ranks" / "2" / "report.html").is_file()
    assert json.loads((home / "run" / ".status.json").read_text())["finished"]
