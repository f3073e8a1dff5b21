"""Resuming and the run folder, in one process."""

import errno
import os
import shlex
import shutil
import signal

import pytest
import torch
import yaml
from safetensors.torch import load_file
from support.commands import SMALL, elmix, refusal, result_of, train
from support.faults import LOSS
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from elmix.config.components import BUILT_IN
from elmix.runs.folder import try_lock

pytestmark = pytest.mark.usefixtures("in_empty_folder", "no_report")

SETTINGS = [*SMALL, "agents=5", "rounds=6", "checkpoint.every=2", "agent.local_steps=3"]
MOMENTUM = ["agent.optimizer._target_=torch.optim.SGD", "agent.optimizer.momentum=0.9"]
ADAM = ["agent.optimizer._target_=torch.optim.Adam", "agent.lr=0.01"]


def checkpoints(run_dir):
    return sorted(int(path.name.removeprefix("round-")) for path in run_dir.glob("checkpoints/*"))


@pytest.mark.parametrize(
    "choices",
    [
        *([f"principal={name}"] for name in BUILT_IN["principal"]),
        ["principal=heldout", "exchange=sharded", *ADAM, "agent.finetune_steps=2"],
        ["agent.vectorize=false", *ADAM, "agent.proximal=0.1"],
        ["model._target_=support.parts.Awkward", "agent.buffers=local", *MOMENTUM],
        ["corrupt.sites=[1]", "corrupt.updates=noisy"],
        ["stop.tolerance=10", "stop.patience=4"],
    ],
    ids=" ".join,
)
def test_a_crashed_run_resumes_bit_for_bit(tmp_path, faults, choices):
    train(*SETTINGS, LOSS, *choices, "run_dir=whole")
    faults.add("raise", rank=0, round=4)
    assert elmix("train", *SETTINGS, LOSS, *choices, "run_dir=broken").code == 1
    assert "resuming after round 2" in train("run_dir=broken", "resume=true").err
    assert result_of(tmp_path / "broken") == result_of(tmp_path / "whole")

    events = EventAccumulator(str(tmp_path / "broken" / "tensorboard"), purge_orphaned_data=False)
    tags = events.Reload().Tags()["scalars"]
    steps = [[event.step for event in events.Scalars(tag)] for tag in tags]
    assert [1, 2, 3, 4] in [each[:4] for each in steps]
    assert all(each == sorted(set(each)) for each in steps)


def test_more_rounds_equal_the_longer_run(tmp_path):
    settings = [*SETTINGS, "principal=heldout", "agent.finetune_steps=2"]
    train(*settings, "rounds=9", "run_dir=whole")
    train(*settings, "rounds=5", "run_dir=short")
    assert "already done 5" in refusal("run_dir=short", "resume=true", "rounds=4")
    train("run_dir=short", "resume=true", "rounds=9")
    assert result_of(tmp_path / "short") == result_of(tmp_path / "whole")
    assert checkpoints(tmp_path / "short") == [6, 8, 9]
    train("run_dir=short", "resume=true")
    assert result_of(tmp_path / "short") == result_of(tmp_path / "whole")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_saves_and_prints_a_command_that_resumes(tmp_path, faults, name):
    folder = "it's $a, (run)"
    train(*SETTINGS, LOSS, "run_dir=whole")
    faults.add(name, rank=0, round=3)
    handler = signal.getsignal(signal.Signals[name])
    outcome = elmix("train", *SETTINGS, LOSS, "checkpoint.every=100", f'run_dir="{folder}"')
    assert outcome.code == 128 + signal.Signals[name]
    assert signal.getsignal(signal.Signals[name]) == handler
    assert checkpoints(tmp_path / folder) == [3]
    assert elmix(*shlex.split(outcome.err.splitlines()[-1])[1:]).code == 0
    assert result_of(tmp_path / folder) == result_of(tmp_path / "whole")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"",
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
        lambda data: data.replace(b'"format": 1', b'"format": 3'),
    ],
    ids=["torn", "empty", "one bit", "header"],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, damage):
    train(*SETTINGS, "run_dir=run")
    whole = result_of(tmp_path / "run")
    (part,) = tmp_path.glob("run/checkpoints/round-000006/*")
    part.write_bytes(damage(part.read_bytes()))
    log = train("run_dir=run", "resume=true").err
    assert "warning: the checkpoint of round 6 is not whole" in log
    assert "resuming after round 4" in log
    assert result_of(tmp_path / "run") == whole


def test_a_run_with_no_whole_checkpoint_among_several_is_left_alone(tmp_path):
    train(*SETTINGS, "run_dir=run")
    whole = result_of(tmp_path / "run")
    for part in tmp_path.glob("run/checkpoints/*/*"):
        part.write_bytes(b"")
    assert "no checkpoint" in refusal("run_dir=run", "resume=true")
    assert checkpoints(tmp_path / "run") == [2, 4, 6]
    assert result_of(tmp_path / "run") == whole


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    def sync(descriptor):
        if any(tmp_path.glob("run/checkpoints/round-000004/.*")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    train(*SETTINGS, "run_dir=whole")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        outcome = elmix("train", *SETTINGS, "run_dir=run")
    assert outcome.code == 1
    assert "No space left on device" in outcome.errors[0]
    assert "Traceback" not in outcome.err
    assert not list(tmp_path.rglob("*.partial"))
    assert "resuming after round 2" in train("run_dir=run", "resume=true").err
    assert result_of(tmp_path / "run") == result_of(tmp_path / "whole")


@pytest.mark.parametrize(
    "choices",
    [[], ADAM, [*ADAM, "agent.scheduler._target_=torch.optim.lr_scheduler.ConstantLR"]],
    ids=len,
)
def test_a_finished_run_goes_on_at_a_new_rate(tmp_path, choices):
    train(*SETTINGS, *choices, "principal=local", "run_dir=run")
    before = load_file(tmp_path / "run/models/0.safetensors")
    again = ["run_dir=run", "resume=true", "agent.lr=1e-12"]
    assert "init_from=run" in refusal(*again)
    assert "is 1e-12 from here on" in train(*again, "rounds=8").err
    torch.testing.assert_close(load_file(tmp_path / "run/models/0.safetensors"), before)


def test_changed_settings_are_refused_by_name():
    train(*SETTINGS, "run_dir=run")
    for change, message in [
        ("model.hidden=[5]", "model.hidden was [32] and is now [5]"),
        ("model=linear", 'model._target_ was "elmix.models.mlp" and is now "elmix.models.linear".'),
        ("principal=fedavg", "principal._target_"),
        ("data.noise=0.3", "data.noise was 0.1 and is now 0.3"),
        ("seed=1", "seed was 0 and is now 1"),
        ("agents=4", "agents was 5 and is now 4"),
    ]:
        assert message in refusal("run_dir=run", "resume=true", change)
    free = ["log.every=1", "checkpoint.keep=2", "exchange=sharded", "agent.vectorize=false"]
    train("run_dir=run", "resume=true", "rounds=7", *free)


def test_data_is_known_by_its_content(tmp_path):
    rows = "".join(f"{'ab'[i % 2]},{i % 7},{i / 3}\n" for i in range(60))
    (tmp_path / "rows.csv").write_text("site,x,y\n" + rows)
    train(
        "data=table",
        "data.path=rows.csv",
        "data.site=site",
        "data.target=y",
        "rounds=2",
        "run_dir=run",
    )
    shutil.move("rows.csv", "moved.csv")
    train("run_dir=run", "resume=true", "rounds=3", "data.path=moved.csv")
    (tmp_path / "moved.csv").write_text("site,x,y\n" + rows + "b,1,2.5\n" * 5)
    error = refusal("run_dir=run", "resume=true", "rounds=4")
    assert 'another model: the training rows of site "b": was 21 rows, is now' in error
    assert checkpoints(tmp_path / "run") == [2, 3]


def test_a_model_whose_code_has_changed_is_refused(monkeypatch):
    settings = ["data=synthetic", "model._target_=support.faults.net", "rounds=1", "run_dir=run"]
    for bias in (True, False):
        net = lambda inputs, outputs, bias=bias: torch.nn.Linear(inputs, outputs, bias)  # noqa: E731
        monkeypatch.setattr("support.faults.net", net, raising=False)
        if bias:
            train(*settings)
    assert 'model tensor "bias": gone' in refusal("run_dir=run", "resume=true")


def test_a_folder_holds_one_run(tmp_path):
    train(*SETTINGS, "run_dir=run")
    whole = result_of(tmp_path / "run")
    assert "already holds a run" in refusal(*SETTINGS, "run_dir=run")
    with try_lock(tmp_path / "run"):
        assert "still going" in refusal("run_dir=run", "resume=true")
    assert result_of(tmp_path / "run") == whole
    assert "holds no run" in refusal("run_dir=typo", "resume=true")
    assert "run_dir=FOLDER" in refusal("resume=true")
    assert "cannot write" in refusal(*SETTINGS, "run_dir=run/summary.json")


def test_default_folders_differ_and_record_the_number_of_agents(tmp_path):
    for _ in range(2):
        train(*SMALL, "rounds=1")
    configs = [
        yaml.safe_load(path.read_text()) for path in tmp_path.glob("outputs/*/*/config.yaml")
    ]
    assert [config["agents"] for config in configs] == [6, 6]
