import errno
import sys

import pytest
import yaml
from support.commands import ELMIX, SMALL, elmix, refusal, run

from elmix.cli import COMMANDS
from elmix.core.failures import Failure
from elmix.errors import Diverged, InputError, at_site

WITHOUT_TORCH = """
import contextlib, sys
from elmix.cli import main
for line in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main(line.split())
    assert not {"torch", "pandas", "matplotlib"} & set(sys.modules), line
"""


def test_help_and_mistakes_import_no_torch_and_leave_no_files(tmp_path):
    helps = [
        "--help",
        *(f"{name} --help" for name in COMMANDS),
    ]
    mistakes = ["train rouds=1", "train launch.nproc=2 agent.lr=0", "train -m agent.lr=0.1,-1"]
    outcome = run([sys.executable, "-c", WITHOUT_TORCH, *helps, *mistakes], tmp_path)
    assert outcome.code == 0, outcome.err
    assert outcome.err.splitlines() == outcome.errors
    assert len(outcome.errors) == len(mistakes)
    assert "local_steps: 10" in outcome.out
    assert not list(tmp_path.iterdir())


def test_ranks_show_a_mistake_once_between_them(tmp_path):
    ranks = {"WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 1}
    outcomes = [
        run(
            [sys.executable, "-m", "elmix.train", "rouds=1"],
            tmp_path,
            RANK=rank,
            TORCHELASTIC_ERROR_FILE=tmp_path / str(rank) / "error.json",
            **ranks,
        )
        for rank in range(2)
    ]
    assert [(outcome.code, len(outcome.err.splitlines())) for outcome in outcomes] == [
        (2, 1),
        (2, 0),
    ]


def test_unknown_commands_and_flags():
    assert 'did you mean "train"?' in elmix("trian").errors[0]
    assert "key=value" in refusal("--rounds", "3")
    assert "is not a folder" in refusal("--config-dir", "no/such/folder")


def test_cfg_prints_the_settings():
    shown = yaml.safe_load(elmix("train", "data=table", "--cfg", "job", "seed=3").out)
    assert (shown["seed"], shown["data"]["path"]) == (3, "???")


def test_a_target_in_the_current_folder_is_found(tmp_path):
    (tmp_path / "my.py").write_text(
        "import torch\ndef net(inputs, outputs):\n    return torch.nn.Linear(inputs, outputs)\n"
    )
    # -P keeps the current folder off the path, as it is for the installed command.
    command = [ELMIX[0], "-P", *ELMIX[1:], "train", "data=synthetic", "model._target_=my.net"]
    outcome = run([*command, "rounds=1", "hydra.run.dir=here"], tmp_path)
    assert outcome.code == 0, outcome.err
    assert (tmp_path / "here" / "report.html").is_file()


def test_divergence_gives_advice_and_a_code_of_its_own(tmp_path):
    outcome = elmix("train", *SMALL, f"run_dir={tmp_path}", "agent.lr=1e30", "agent.clip_norm=null")
    assert outcome.code == 3
    assert "agent.lr" in outcome.errors[0]


@pytest.mark.parametrize(
    ("error", "message", "code", "has_trace"),
    [
        (InputError("no column"), 'no column [at site "a"]', 2, False),
        (Diverged("lower agent.lr"), "lower agent.lr", 3, False),
        (OSError(errno.ENOSPC, "No space"), "the disk is full", 1, False),
        (KeyError("x"), "KeyError: 'x' [at site \"a\"]", 1, True),
    ],
)
def test_only_errors_that_elmix_cannot_explain_have_a_traceback(error, message, code, has_trace):
    with pytest.raises(type(error)), at_site("a"), at_site("a"):
        raise error
    failure = Failure.of(error, "on rank 1")
    assert failure.message.startswith(message)
    assert (failure.code, "Traceback" in failure.trace) == (code, has_trace)
    assert "at site" not in failure.trace.replace("at_site", "")
