import html
import io
import json
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import pytest
from PIL import Image
from support.commands import run
from support.made_up_runs import AWKWARD_NAMES, mixing, record_run, round_record, summary
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.plugins.hparams import metadata

from elmix.commands.compose import compose_config
from elmix.config.schema import Config
from elmix.errors import ElmixError, InputError
from elmix.report.conclusion import pointer_to_fit, with_verdict
from elmix.report.notebook import results_html
from elmix.report.page import write_report
from elmix.report.recorder import Recorder
from elmix.runs.metrics import sample_metrics
from elmix.runs.records import Verdict
from elmix.runs.summary import read_summary
from elmix.runs.verdict import Evidence, judge

NAMES = ["north", "007", "south"]


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def metrics(run_dir):
    return [strict(line) for line in (run_dir / "metrics.jsonl").read_text().splitlines()]


def raw_steps(run_dir):
    """Each tag's steps, by a reader that forgives no repeat."""
    steps = defaultdict(list)
    for path in sorted((run_dir / "tensorboard").iterdir()):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                steps[value.tag].append(event.step)
    return steps


def test_tensorboard_reads_back_curves_heat_map_and_hyperparameters(tmp_path):
    board = EventAccumulator(str(record_run(tmp_path, NAMES, 4) / "tensorboard")).Reload()

    def curve(tag):
        return {point.step: point.value for point in board.Scalars(tag)}

    assert curve("train_loss/007") == pytest.approx({1: 2, 2: 1, 3: 2 / 3, 4: 0.5})
    assert curve("test_loss/south") == {2: 3, 4: 1.5}
    assert curve("mean/heldout_loss") == {2: 2, 4: 1}
    assert curve("final/heldout_loss") == {4: 0.75}
    last = {
        "principal/log_likelihood": -4,
        "principal/mu": 0.5,
        "principal/sigma2": 0.25,
        "principal/iterations": 9,
        "principal/gap": 1e-12,
        "mixing/disagreement": 0.125,
        "seconds/principal": 0.25,
        "trust/south": 0.25,
    }
    assert {tag: curve(tag)[4] for tag in last} == pytest.approx(last, rel=1e-6, abs=0)
    pictures = board.Images("mixing/P")
    assert [picture.step for picture in pictures] == [4]
    assert Image.open(io.BytesIO(pictures[-1].encoded_image_string)).width == pictures[-1].width
    content = board.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert settings["agent.lr"].number_value == Config().agent.lr
    assert settings["principal"].string_value == "moments"


def test_metrics_and_summary_hold_what_was_recorded(tmp_path):
    lines = metrics(record_run(tmp_path, NAMES, 2))
    assert [line["round"] for line in lines] == [1, 2]
    assert "test" not in lines[0]
    assert lines[1]["test"] == {"north": 1.5, "007": 3.0, "south": 4.5}
    assert lines[1]["mixing"][0] == pytest.approx(mixing(3)[0], abs=1e-6)
    written = strict((tmp_path / "summary.json").read_text())
    assert (written["format"], list(written["sites"])) == (1, NAMES)
    assert read_summary(tmp_path) == summary(NAMES, 2)


def test_numbers_that_are_not_finite_are_written_as_null(tmp_path):
    with Recorder(tmp_path, Config(), NAMES, 0) as recorder:
        recorder.add(round_record(1, 3, disagreement=float("inf"), statistics={"mu": float("nan")}))
        recorder.finish(summary(NAMES, 1, log_likelihood=-float("inf")))
    (line,) = metrics(tmp_path)
    assert (line["disagreement"], line["statistics"]) == (None, {"mu": None})
    assert strict((tmp_path / "summary.json").read_text())["log_likelihood"] is None


@pytest.mark.parametrize("torn", [0, 1, 40])
@pytest.mark.parametrize("start", [0, 2, 5])
def test_a_resumed_run_shows_each_round_once(tmp_path, start, torn):
    whole = record_run(tmp_path / "whole", NAMES, 9)
    broken = record_run(tmp_path / "broken", NAMES, 6, finish=False)
    for path in (broken / "metrics.jsonl", *(broken / "tensorboard").iterdir()):
        path.write_bytes(path.read_bytes()[: -torn or None])
    record_run(broken, NAMES, 9, start)
    assert metrics(broken) == metrics(whole)
    assert raw_steps(broken) == raw_steps(whole)
    board = EventAccumulator(str(broken / "tensorboard")).Reload()
    assert [point.step for point in board.Scalars("train_loss/north")] == list(range(1, 10))


def test_absent_resting_and_skipped_sites_are_shown_everywhere(tmp_path, capsys):
    ending = summary(NAMES, 2, skipped=["empty"], stop_reason="no_gain", best_round=1)
    ending.sites["007"] = replace(ending.sites["007"], rounds_absent=1)
    with Recorder(tmp_path, Config(), NAMES, 0) as recorder:
        recorder.add(round_record(1, 3, train_loss=[None, 2.0, None]))
        recorder.add(round_record(2, 3, train_loss=[4.0, None, None], absent=["007"]))
        assert "Absent in the latest round: &#34;007" in write_report(tmp_path).read_text("utf-8")
        recorder.finish(ending)
    assert read_summary(tmp_path).sites == ending.sites
    assert [line["absent"] for line in metrics(tmp_path)] == [[], ["007"]]
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [point.value for point in board.Scalars("mixing/absent")] == [0, 1]
    assert [point.value for point in board.Scalars("mean/train_loss")] == [2, 4]
    page = html.unescape(write_report(tmp_path).read_text("utf-8"))
    for text in (capsys.readouterr().out, page):
        assert 'went on without 1 lost site for 1 round: "007"' in text
        assert '1 site had no usable rows, and got no model: "empty"' in text
        assert "the held-out loss no longer fell" in text
        assert "those of round 1" in text


def table_config(*settings):
    return compose_config(["data=table", "data.path=t.csv", "data.target=y", *settings])


def with_baselines(names):
    """Each site has half the error that it would have alone."""
    plain = summary(names, 1)
    sites = {
        name: replace(site, alone=2 * site.test, naive=9.0, gain_error=0.1)
        for name, site in plain.sites.items()
    }
    verdict = judge(Evidence("mean squared error", 2, 4, 9, 0.06, 0.1, sites=3, gained=3))
    return replace(plain, sites=sites, alone=4.0, naive=9.0, verdict=verdict)


def test_errors_stand_beside_their_baselines_under_one_sentence(tmp_path, capsys):
    with Recorder(tmp_path, Config(), NAMES, 0) as recorder:
        recorder.finish(with_verdict(with_baselines(NAMES), Config()))
    out = capsys.readouterr().out
    rows = [line.split() for line in out.splitlines()]
    assert ["007", "1.414", "2.000", "3.000", "70", "20", "1.00"] in rows
    assert ["all", "rows", "1.414", "2.000", "3.000"] in rows
    sentence = "Joining cut the error by 50% (47% to 53%); 3 of 3 sites gained."
    assert f"{sentence}\nThat is the mean squared error, which is 2.000 on" in out
    assert read_summary(tmp_path).verdict.sentence == sentence
    top = write_report(tmp_path).read_text("utf-8").partition("Learning curves")[0]
    assert sentence in top
    assert "<bdi>007</bdi><b>1.414</b><b>2.000</b><b>3.000</b>" in top


def test_every_view_says_which_error_the_verdict_is_about(tmp_path, capsys):
    verdict = judge(Evidence("Brier score", 0.26, 0.3, 0.25, 0.1, 0.1))
    found = replace(with_baselines(NAMES), verdict=verdict)
    with Recorder(tmp_path, Config(), NAMES, 0) as recorder:
        recorder.finish(found)
    note = "Brier score, which is 0.2600 on average over the sites, against 0.3000 alone and 0.2500"
    page = write_report(tmp_path).read_text("utf-8")
    for text in (capsys.readouterr().out, page, results_html(read_summary(tmp_path))):
        assert "no better than guessing" in text and note in text


def test_the_verdict_of_an_earlier_release_keeps_its_note():
    old = replace(with_baselines(NAMES), verdict=Verdict("Joining cut the error.", 0.5, 0.4, 0.6))
    assert "2.000 on average over the sites, against 4.000 alone." in results_html(old)


def test_a_run_with_no_test_rows_says_so():
    plain = summary(NAMES, 1)
    sites = {name: replace(site, test_rows=0) for name, site in plain.sites.items()}
    assert with_verdict(plain, Config()).verdict is None
    assert "no test rows" in with_verdict(replace(plain, sites=sites), Config()).verdict.sentence


def test_a_poor_result_on_a_table_points_to_fit():
    good, poor = summary(NAMES, 1, naive=9.0), summary(NAMES, 1, naive=2.1)
    harmed = replace(good, warnings=["Mixing made 3 of 3 sites worse"])
    assert "little better than the naive guess. Try `elmix fit`" in pointer_to_fit(
        poor, table_config()
    )
    assert "Try `elmix fit`" in pointer_to_fit(harmed, table_config())
    assert pointer_to_fit(good, table_config()) is None
    assert pointer_to_fit(poor, Config()) is None
    assert pointer_to_fit(poor, table_config("model=tabular")) is None


def test_pictures_of_p_thin_out_and_keep_their_pace_after_resuming(tmp_path):
    record_run(tmp_path, NAMES, 14, finish=False)
    assert raw_steps(record_run(tmp_path, NAMES, 44, start=12))["mixing/P"] == [10, 40, 44]


def test_p_is_not_drawn_under_shared_steps(tmp_path):
    with Recorder(tmp_path, Config.parse({"agent": {"shared_steps": 5}}), NAMES, 0) as recorder:
        recorder.add(round_record(10, 3))
        recorder.finish(summary(NAMES, 11))
    steps = raw_steps(tmp_path)
    assert steps["trust/north"] == [10]
    assert "mixing/P" not in steps


def test_a_flush_leaves_no_round_in_memory_only(tmp_path):
    with Recorder(tmp_path, Config(), NAMES, 0) as recorder:
        for round in (1, 2, 3):
            recorder.add(round_record(round, 3))
        recorder.flush()
        assert raw_steps(tmp_path)["mean/train_loss"] == [1, 2, 3]
        assert len(metrics(tmp_path)) == 3


def test_resuming_a_finished_run_replaces_its_final_scores(tmp_path):
    before = raw_steps(record_run(tmp_path, NAMES, 4))
    assert raw_steps(record_run(tmp_path, NAMES, 4, start=4)) == before
    after = raw_steps(record_run(tmp_path, NAMES, 6, start=4))
    assert after["final/test_error"] == after[metadata.SESSION_START_INFO_TAG] == [6]
    assert after["mean/train_loss"] == [1, 2, 3, 4, 5, 6]


def test_awkward_names_stay_text_in_tags_and_in_the_table(tmp_path, capsys):
    names = [*AWKWARD_NAMES, "\udcff"]
    record_run(tmp_path, names, 2, warnings=["Beware of [red]\x1b[2J."])
    assert sum(tag.startswith("test_loss/") for tag in raw_steps(tmp_path)) == len(names)
    assert list(read_summary(tmp_path).sites) == names
    out = capsys.readouterr().out
    assert "\x1b" not in out
    for text in ("[bold red]loud[/]", "\\x1b[2Jwipe\\nout", ":smile:", "Beware of [red]"):
        assert text in out


def test_without_a_terminal_progress_is_a_few_plain_lines(tmp_path, capsys):
    record_run(tmp_path, NAMES, 50)
    out, err = capsys.readouterr()
    assert err.splitlines()[-1] == "round 50/50  training loss 0.04000  held-out 0.08000"
    assert len(err.splitlines()) == 11
    rows = [line.split() for line in out.splitlines()]
    assert ["007", "1.414", "70", "20", "1.00"] in rows
    assert ["all", "rows", "1.414"] in rows
    assert out.endswith(f"Run folder: {tmp_path}\n")


def test_on_a_terminal_there_is_one_bar_and_logs_clear_it_first(tmp_path, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with Recorder(tmp_path, Config.parse({"rounds": 30}), NAMES, 0) as recorder:
        print("a [word]", file=sys.stderr)
        for round in range(1, 31):
            recorder.add(round_record(round, 3))
    shown = terminal.getvalue()
    assert "\x1b[2Ka [word]\n" in shown
    assert shown.count("\n") == 2
    assert "30/30" in shown


def test_many_sites_log_p_and_their_own_curves_sparingly(tmp_path, capsys):
    record_run(tmp_path, [f"site {number}" for number in range(130)], 4)
    assert not any("mixing" in line for line in metrics(tmp_path))
    assert raw_steps(tmp_path)["train_loss/site 129"] == [2, 4]
    assert "the 20 worst of 130 sites" in capsys.readouterr().out


def test_a_sample_of_a_long_history_keeps_both_ends_and_the_evaluations(tmp_path):
    sample = sample_metrics(record_run(tmp_path, NAMES, 201), 10)
    rounds = [line["round"] for line in sample]
    assert rounds[:2] + rounds[-2:] == [1, 2, 200, 201]
    assert len(rounds) <= 20
    assert sum("test" in line for line in sample) >= 10


def test_a_folder_that_cannot_be_written_is_explained(tmp_path):
    (tmp_path / "tensorboard").write_text("in the way")
    with pytest.raises(ElmixError, match="cannot write the logs in"):
        record_run(tmp_path, NAMES, 1)


FULL_DISK = """
import resource, sys
from pathlib import Path
from support.made_up_runs import record_run
from elmix.errors import ElmixError

resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))  # the picture of P is larger
try:
    record_run(Path(sys.argv[1]), ["a", "b", "c"], 3)
except ElmixError as error:
    print(error)
"""


def test_a_disk_that_fills_under_the_event_file_gives_one_clear_error(tmp_path):
    command = [sys.executable, "-B", "-c", FULL_DISK, tmp_path]
    tests = Path(__file__).parents[1]
    done = run(command, tests)
    assert done.out.startswith(f"cannot write the logs in {tmp_path}: File too large")
    assert "Traceback" not in done.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "rou', "is damaged"),
        ('{"format": 1}', "is damaged .principal"),
        ('{"format": 2}', "has format 2.*upgrade"),
        ("[]", "not written by elmix"),
    ],
)
def test_a_bad_summary_is_explained(tmp_path, text, message):
    (tmp_path / "summary.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_summary(tmp_path)
