"""Four hospitals and a dedicated principal, each a real process with a folder of its own."""

import json
import re
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
from support.commands import ELMIX, SMALL, elmix, run
from support.faults import LOSS
from support.sites import Sites, wait_for

from elmix import load
from elmix.errors import InputError
from elmix.runs.parts import read_content

NAMES = [None, "east", "north", "south", "west"]  # by rank
FIT = ["data=table", "experiment=auto", "data.path=data", "data.target=y", "device=cpu"]
FIT += ["rounds=4", "agent.shared_steps=12", "checkpoint.every=1"]
APART = [*FIT, "dedicated_principal=true", "min_sites=1", "timeout.stall=60"]
APART += ["corrupt.sites=[west]", "corrupt.updates=reversed"]


def rows_of(rank, count=300):
    """North has hardly any cases, and a cell of south's is no number."""
    random = np.random.default_rng(rank)
    frame = pd.DataFrame(random.normal(size=(count, 2)).round(4), columns=["a", "b"])
    is_case = 2 * frame.a - frame.b + random.normal(size=count) > 0
    frame["patient_id"] = [f"P{rank}-{number}" for number in range(count)]
    frame["c"] = np.where(frame.index % 30 == 0, -999, 60 + frame.index % 23)
    frame["y"] = np.where(frame.index % 40 == 0 if rank == 2 else is_case, "ill", "well")
    return frame.astype({"b": object}).assign(
        b=lambda f: f.b.mask((f.index == 7) & (rank == 3), "smudge")
    )


def write_rows(folder, rank, count=300):
    (folder / "data").mkdir(parents=True, exist_ok=True)
    rows_of(rank, count).to_csv(folder / "data" / f"{NAMES[rank]}.csv", index=False)


def copy_folders(folders, target):
    for rank, folder in enumerate(folders):
        shutil.copytree(folder.parent, target / str(rank))


def sent_by(run_dir):
    return [json.loads(line) for line in (run_dir / "sent.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run that stopped when two sites were lost, and was resumed: its folders and its output."""
    folder, said = tmp_path_factory.mktemp("hospitals"), {}
    for rank in range(1, 5):
        write_rows(folder / str(rank), rank)
    with Sites(folder, 5, lambda rank: APART) as sites:
        first, _, _, *lost = sites.start_all()
        sites.run_to(2)
        for site in lost:
            site.send(signal.SIGKILL)
        sites.allow(4)
        said["too few"] = first.finish()
        write_rows(folder / "3", 3, count=310)
        said["changed"] = [site.finish() for site in sites.start_all("resume=true")]
        write_rows(folder / "3", 3)
        said["end"] = [site.finish() for site in sites.start_all("resume=true")]
        assert [outcome.code for outcome in said["end"]] == [0] * 5
    return [folder / str(rank) / "run" for rank in range(5)], said


def test_a_run_with_too_few_sites_for_masks_stops_and_saves(finished):
    (error,) = finished[1]["too few"].errors
    assert "stopped and saved after round 2, because the loss of" in error
    assert "too little for masks to hide: there are only two sites" in error
    assert "resuming after round 2" in finished[1]["end"][0].err


def test_each_site_sees_progress_and_its_own_result(finished):
    folders, said = finished
    whole = load(folders[0]).summary
    for name, folder, outcome in list(zip(NAMES, folders, said["end"], strict=True))[1:]:
        own = load(folder).summary
        assert (list(own.sites), own.all_sites, own.rounds) == ([name], 4, 4)
        assert (own.best_round, own.privacy) == (whole.best_round, whole.privacy)
        assert own.scores.classification.accuracy == pytest.approx(1 - own.test)
        assert own.scores.rows == own.sites[name].test_rows == 60
        assert (own.sites[name] == whole.sites[name]) == (name != "north")
        assert ("line 9" in " ".join(own.warnings)) == (name == "south")
        assert ("raise its own loss" in " ".join(own.warnings)) == (name == "west")
        for text in ("round 4/4", own.verdict.sentence, own.privacy.fingerprints[0], *own.warnings):
            assert text in outcome.err
        lines = (folder / "metrics.jsonl").read_text().splitlines()
        assert [json.loads(line)["round"] for line in lines][-2:] == [3, 4]
    weights = [site.gradient_weight for site in whole.sites.values()]
    assert (sum(weights), weights[3]) == (pytest.approx(1), 0)


def test_each_site_is_warned_of_what_became_of_its_columns(finished):
    for folder in finished[0][1:]:
        *_, codes, left_out = load(folder).summary.warnings
        assert codes.startswith('-999 repeats far from the other values of "c"')
        assert left_out.startswith("left out") and left_out.endswith(': "patient_id"')


def test_a_site_makes_its_report_from_its_own_folder(finished):
    folder = finished[0][4]
    assert elmix("report", folder).code == 0
    page = (folder / "report.html").read_text("utf-8")
    for text in ("from its own rows", "raise its own loss", "sums were masked", 'id="sent"'):
        assert text in page


def test_no_sums_or_hashes_of_a_site_leave_it_in_the_open(finished):
    for folder in finished[0][1:]:
        kinds = {line.get("what") for line in sent_by(folder)}
        assert "SiteOutcome" in kinds and not kinds & {"ClassSums", "Fingerprints"}
        (part,) = folder.glob("checkpoints/round-000004/*.part")
        (state,) = read_content(part)["agents"].values()
        for hashed in state["identity"].values():
            digest = hashed.split()[-1].encode()
            others = [path for other in finished[0] for path in other.glob("**/*.part")]
            holders = [path for path in others if digest in path.read_bytes()]
            assert holders and all(folder in path.parents for path in holders)
            assert digest not in (folder / "sent.jsonl").read_bytes()


def test_changed_rows_are_named_without_their_hash(finished):
    for outcome in finished[1]["changed"]:
        assert 'training rows of site "south": was 240 rows, is now 248' in outcome.errors[0]
        assert not re.search("[0-9a-f]{16}", outcome.errors[0])


def test_the_count_of_a_rare_class_stays_in_the_sites_own_report(finished):
    folders, _ = finished
    whole, own = load(folders[0]).summary, load(folders[2]).summary.sites["north"]
    told = whole.sites["north"]
    assert 0 < own.naive * own.test_rows < 5
    assert (told.naive, told.auc) == (None, None) and own.naive not in (told.test, told.alone)
    assert any("nearly all test rows have one class" in text for text in whole.warnings)
    # The total over the others, less their open scores, must not give it away either.
    assert (whole.scores.rows, whole.scores.sites_left_out) == (180, 1)
    assert np.sum(whole.scores.classification.confusion) == 180
    # The verdict comes from totals, so it has all four sites.
    verdicts = [load(folder).summary.verdict for folder in folders[1:]]
    assert whole.verdict.score == "Brier score"
    assert whole.verdict.test == pytest.approx(np.mean([each.test for each in verdicts]))
    lines = (folders[0] / "metrics.jsonl").read_text().splitlines()
    assert {json.loads(line)["test"]["north"] for line in lines} == {None}


def test_any_one_file_predicts_the_same_for_a_new_site(finished, tmp_path):
    folders, rows = finished[0], rows_of(9, 20)
    common = load(folders[0]).predict(rows)
    for rank in range(1, 5):
        file = shutil.copy(folders[rank] / "models" / f"{NAMES[rank]}.safetensors", tmp_path)
        for source in (file, folders[rank]):
            assert load(source).predict(rows, site="new").equals(common)
        assert not load(file).predict(rows).equals(common)
    assert load(tmp_path).predict(rows, site="new").equals(common)
    assert (common.prediction == rows.y).mean() > 0.6
    assert [path.name for path in (folders[0] / "models").iterdir()] == ["common@.safetensors"]
    with pytest.raises(InputError, match="principal's copy of the common model"):
        load(folders[0]).predict(rows, site="east")


def test_nothing_is_added_up_if_a_site_is_absent_at_the_end(finished, tmp_path):
    copy_folders(finished[0], tmp_path)
    folders = [tmp_path / str(rank) / "run" for rank in range(5)]
    before = len(sent_by(folders[1]))
    with Sites(tmp_path, 5, lambda rank: [*APART, "resume=true"]) as sites:
        ranks = [sites.start(rank) for rank in range(4)]
        sites.start(4, dies_in="Training.finish")
        assert [site.finish().code for site in ranks] == [0] * 4
    whole, own = load(folders[0]).summary, load(folders[1]).summary
    assert (whole.scores, whole.importance, own.scores.rows) == (None, None, 60)
    assert any("because one was absent at the end" in text for text in whole.warnings)
    assert "no verdict" in whole.verdict.sentence and own.verdict.finding
    kinds = [line.get("what") for line in sent_by(folders[1])[before:]]
    at_the_end = sent_by(folders[1])[before + kinds.index("ModelOutputs") :]
    masked = {line["what"] for line in at_the_end if line.get("masked")}
    assert "SiteOutcome" in kinds and masked == {"sum of gradient"}  # of the refit
    rows = rows_of(9, 20)  # and the common model comes back from the checkpoint
    assert load(folders[1]).predict(rows, side={}).equals(load(folders[0]).predict(rows))


def test_a_sites_checkpoint_is_not_sent_to_another_folder(finished, tmp_path):
    copy_folders(finished[0], tmp_path)
    with Sites(tmp_path, 5, lambda rank: [*APART, "resume=true"]) as sites:
        for path in (tmp_path / "2" / "run").glob("checkpoints/round-*/rank-2.part"):
            path.rename(tmp_path / "1" / path.relative_to(tmp_path / "2"))
        outcomes = [site.finish() for site in sites.start_all()]
    assert "no site's model may travel" in outcomes[0].errors[0]


def test_a_site_that_missed_the_best_round_returns_and_has_the_common_model(tmp_path):
    for rank in range(1, 5):
        write_rows(tmp_path / str(rank), rank)
    settings = [*APART, "rounds=30", "agent.shared_steps=2", "principal=fedavg"]
    settings += ["corrupt.sites=[east,north,south,west]", "corrupt.from_round=3"]  # all get worse
    with Sites(tmp_path, 5, lambda rank: settings) as sites:
        *ranks, west = sites.start_all()
        sites.run_to(1)
        west.send(signal.SIGKILL)
        sites.run_to(12)
        west = sites.start(4)
        wait_for(lambda: "asks to rejoin" in west.said())
        sites.run_until(lambda: '"west") rejoins' in ranks[0].said())
        sites.allow(30)
        assert [site.finish().code for site in (*ranks, west)] == [0] * 5
    principal, returned = (load(tmp_path / rank / "run") for rank in "04")
    assert 1 < principal.summary.best_round <= 12
    assert returned.summary.sites["west"] == principal.summary.sites["west"]
    assert returned.predict(rows := rows_of(9, 20), side={}).equals(principal.predict(rows))
    assert "round 30/30" in west.said()


def test_the_text_of_an_unforeseen_error_stays_at_its_site(tmp_path, faults):
    faults.add("raise", rank=1, round=1)
    settings = [*SMALL, "agents=3", "principal=fedavg", "privacy.sums=masked", LOSS]
    with Sites(tmp_path, 3, lambda rank: settings) as sites:
        sites.allow(1)
        outcomes = [site.finish() for site in sites.start_all()]
    assert ["a bug in the user's loss" in each.err for each in outcomes] == [False, True, False]
    assert 'ZeroDivisionError on rank 1 (site "1")' in outcomes[0].errors[0]


def test_ranks_that_share_a_folder_speak_once_and_each_keep_a_result(tmp_path):
    for rank in (1, 3, 4):
        write_rows(tmp_path, rank)
    settings = [*FIT, "rounds=2", "launch.nproc=3", "run_dir=run", "privacy.sums=plain"]
    outcome = run([*ELMIX, "train", *settings], tmp_path)
    assert outcome.code == 0, outcome.err
    assert (outcome.err.count("round 2/2"), outcome.out.count("Run folder")) == (1, 1)
    assert outcome.err.count("sums are not masked, because privacy.sums=plain") == 3
    whole = load(tmp_path / "run").summary
    assert "was not masked" in (tmp_path / "run" / "report.html").read_text("utf-8")
    for rank, (name, site) in enumerate(whole.sites.items()):
        folder = tmp_path / "run" / "ranks" / str(rank)
        own = json.loads((folder / "summary.json").read_text())
        assert (list(own["sites"]), own["test"]) == ([name], site.test)
        assert 'id="sent"' in (folder / "report.html").read_text("utf-8")
