"""The record of what a rank sent, against what reaches its transport in a real `elmix fit`."""

import json
import multiprocessing
import os
import sys
from collections import Counter
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import torch
from support.commands import free_port
from support.ranks import run_ranks

from elmix.core.serialization import unpack
from elmix.data.messages import RowCounts
from elmix.distributed.contents import as_json
from elmix.distributed.group import Group
from elmix.distributed.relay import Relay
from elmix.distributed.sent import Outgoing, SentLog
from elmix.distributed.transport import Transport
from elmix.errors import InputError
from elmix.report.sent import sent_section
from elmix.runs.folder import signs_of_a_run

NAMES = [None, "north", "<b>south", "west"]
THROUGH_THE_STORE = {"greeting", "error", "heartbeats"}
FIT = ["fit", "data", "--target", "y", "dedicated_principal=true", "device=cpu", "model.width=8"]
FIT += ["rounds=2", "agent.shared_steps=3", "measure_alone=false"]


def lines_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def watch_the_transport(wire):
    """Note what the outermost call of each collective is given to send, whoever called it."""

    def others(line, parts):
        return list({part for member, part in enumerate(parts or []) if member != line.rank})

    given = {
        "scatter": others,
        "route": others,
        "gather": lambda line, part: [part],
        "all_gather": lambda line, part: [part],
        "add_up": lambda line, values: [values],
        "all_gather_into": lambda line, output, source: [source],
        "broadcast_into": lambda line, values, sender: [values] * (sender == line.rank),
        "all_to_all": lambda line, output, source, received, sent: others(line, source.split(sent)),
    }
    assert set(given) == {name for name in vars(Transport) if name[0] != "_"} - {"abort", "handle"}
    inside = []

    def watch(kind, name):
        usual = getattr(kind, name)

        def watched(line, *arguments):
            for part in [] if inside else filter(len, given[name](line, *arguments)):
                is_packed = isinstance(part, bytes)
                value = (
                    None
                    if name == "add_up"
                    else as_json(unpack(part) if is_packed else part, 10**6)[0]
                )
                print(json.dumps([len(part) if is_packed else part.nbytes, value]), file=wire)
            inside.append(name)
            try:
                return usual(line, *arguments)
            finally:
                inside.pop()

        setattr(kind, name, watched)

    for name in given:
        watch(Relay, name)
        watch(Transport, name)


def rank_of_a_fit(home, environment, arguments):
    from support.drawing import skip_drawing

    from elmix.cli import main

    os.chdir(home)
    os.environ.update({name: str(value) for name, value in environment.items()})
    skip_drawing(pytest.MonkeyPatch())
    with Path("wire").open("a", buffering=1) as wire:
        watch_the_transport(wire)
        main([*FIT, *arguments])


def fit(folder, *arguments, ranks=4, **environment):
    environment |= {"WORLD_SIZE": ranks, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    fork = multiprocessing.get_context("fork")
    processes = [
        fork.Process(
            target=rank_of_a_fit,
            args=(folder / str(rank), environment | {"RANK": rank}, arguments),
        )
        for rank in range(ranks)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return {process.exitcode for process in processes}


def fits(folder):
    import torch._dynamo  # noqa: F401 - the ranks inherit these

    import elmix.commands.invocation
    import elmix.training.run  # noqa: F401

    for rank, name in enumerate(NAMES):
        (folder / str(rank) / "data").mkdir(parents=True)
        x = np.random.default_rng(rank).normal(size=(150, 2))
        rows = "".join(f"{a:.3f},{b:.3f},{2 * a - b:.3f}\n" for a, b in x)
        if name:
            (folder / str(rank) / "data" / f"{name}.csv").write_text(f"a,b,y\n{rows}")
    assert fit(folder, "--out", "run") == {0}
    first = (folder / "1" / "run" / "sent.jsonl").read_bytes()
    assert fit(folder, "--out", "run", "resume=true", "rounds=3", ELMIX_RELAY=1) == {0}
    assert (folder / "1" / "run" / "sent.jsonl").read_bytes().startswith(first)
    for rank in range(len(NAMES)):
        (folder / str(rank) / "wire").rename(folder / str(rank) / "wire of run")

    # Only rank 1's folder holds a run, so it has met the others by the time that it refuses.
    (folder / "1" / "taken").symlink_to("run")
    before = files_in(folder / "1" / "run")
    assert fit(folder, "--out", "taken", ranks=2) == {2}
    assert before.items() < files_in(folder / "1" / "run").items()
    assert fit(folder, "--out", "two", ranks=3) == {2}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    run_ranks(1, __file__, folder, timeout=900)
    return folder


@pytest.mark.parametrize("rank", range(len(NAMES)))
def test_the_record_has_all_that_reached_the_transport_and_no_more(folder, rank):
    lines = [line for line in lines_of(folder / str(rank) / "run" / "sent.jsonl") if "what" in line]
    recorded = Counter(
        json.dumps([line["bytes"], line.get("value")])
        for line in lines
        if line["what"] not in THROUGH_THE_STORE
    )
    assert recorded == Counter((folder / str(rank) / "wire of run").read_text().splitlines())
    assert all(line["masked"] == line["what"].startswith("sum of") for line in lines)
    assert not any("left_out" in line for line in lines)
    kinds = Counter(line["what"] for line in lines)
    assert lines[0]["what"] == "greeting" and kinds["greeting"] == kinds["PublicKey"] == 2
    # Two rounds and their refit, and then one more round and the refit of all three.
    assert kinds["sum of gradient"] == 3 * (2 + 2 + 1 + 3) and kinds["heartbeats"]


def test_a_run_that_is_refused_leaves_its_record_and_no_sign_of_a_run(folder):
    for rank in (1, 2):
        (path,) = (folder / str(rank) / "two").iterdir()
        kinds = [line.get("what") for line in lines_of(path)]
        assert kinds[0] == "greeting" and "FileListing" in kinds
        assert not signs_of_a_run(path.parent)
    (path,) = (folder / "1" / "run").glob("sent-start-*")
    (error,) = (line for line in lines_of(path) if line.get("what") == "error")
    assert "already holds a run" in error["value"][0]


def test_the_report_says_what_left_and_to_whom(folder):
    run_dir = folder / "2" / "run"
    page = str(sent_section(run_dir / "sent.jsonl", run_dir))
    lines = lines_of(run_dir / "sent.jsonl")
    masked, unmasked = page.split("<h3>In the open</h3>")
    assert f"{sum(line.get('masked', 0) for line in lines)} messages (" in masked
    assert "(sum of gradient)" in masked and "(sum of" not in unmasked
    assert "the coordinator and all other sites" in masked and "(PublicKey)" in unmasked
    fingerprints = [line["value"] for line in lines if line.get("note") == "fingerprint"]
    assert len(set(fingerprints)) == 2 and all(each in page for each in fingerprints)
    run_dir = folder / "1" / "run"
    assert "1 other start" in sent_section(run_dir / "sent.jsonl", run_dir)


def started_log(folder):
    log = SentLog(1, 3, is_on=True)
    log.begin(folder, totals_only=True)
    log.settle(folder / "sent.jsonl")
    return log


def test_an_open_value_is_given_in_full_or_said_to_be_left_out(tmp_path):
    log, long = started_log(tmp_path), torch.arange(10_001.0)
    log.note("sites", [[], ["<b>south"], ["west"]])
    log.note("exposed", "Masks do not protect <this> run.")
    log.add(Outgoing({"a\udcff": [RowCounts(5, 2, 1), np.array([np.nan, 0.1]), b"\1"]}, 9, [0]))
    log.add(Outgoing(long, long.nbytes, [0, 2], "gradient"))
    log.add(Outgoing(long, long.nbytes, [0, 2]))
    log.close()
    *_, small, large, once = lines_of(tmp_path / "sent.jsonl")
    counts = {"RowCounts": vars(RowCounts(5, 2, 1))}
    assert small["value"] == {"a\udcff": [counts, ["nan", 0.1], {"hex": "01"}]}
    assert (small["what"], small["about"]) == ("RowCounts", RowCounts.__doc__)
    assert once["value"] == long.tolist()
    assert large["left_out"] == ["10,001 numbers of type float32"]
    assert large["value"]["sha256"] == sha256(long.numpy().tobytes()).hexdigest()
    page = sent_section(tmp_path / "sent.jsonl", tmp_path)
    assert "10,001 numbers of type float32 (1 time)" in page and "Nothing was masked" in page
    assert "&lt;b&gt;south" in page and "&lt;this&gt;" in page and "<b>" not in page


def test_a_line_that_a_crash_cut_short_spoils_no_other(tmp_path):
    (tmp_path / "sent.jsonl").write_text('{"time": "20')
    log = started_log(tmp_path)
    log.add(Outgoing(None, 70, [0]))
    log.close()
    page = sent_section(tmp_path / "sent.jsonl", tmp_path)
    assert "1 message (70 bytes)" in page and "1 line of the file cannot be read" in page


def test_a_replayed_start_and_a_run_that_shows_its_models_record_nothing(tmp_path):
    group = Group.unconnected(1, 3, torch.device("cpu"))
    group.sent = started_log(tmp_path)
    with group.replaying([("gather", [], [])]):
        group.gather("again")
    group.sent.begin(tmp_path / "plain", totals_only=False)
    group.sent.add(Outgoing(None, 70, [0]))
    assert files_in(tmp_path) == {tmp_path / "sent.jsonl": b""}


def test_a_greeting_is_kept_when_the_ranks_never_meet(tmp_path):
    log = SentLog(1, 3, is_on=True, run_dir=str(tmp_path))
    log.stored("greeting", '["hello"]')
    log.keep()
    log.close()
    (path,) = tmp_path.iterdir()
    assert [line["value"] for line in lines_of(path)] == [["hello"]]


def test_nothing_leaves_without_a_record(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Nothing is sent without a record"):
        SentLog(1, 3).begin(tmp_path / "file" / "run", totals_only=True)


if __name__ == "__main__":
    fits(Path(sys.argv[1]))
