import re
import shlex
import sys
from pathlib import Path
from runpy import run_path
from subprocess import check_output

import pandas as pd
import pytest
from support.commands import elmix as command

import elmix

ROOT = Path(__file__).parents[2]


@pytest.mark.usefixtures("no_report")
def test_it_runs_as_written_and_gives_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "deploying.md").read_text("utf-8")
    for line in re.findall(r"```sh\n(.*?)```", page, re.DOTALL):
        line, _, output = line.partition(" > ")
        program, *arguments = shlex.split(line)
        if program == "python":
            run_path(ROOT / arguments[0])
            continue
        outcome = command(*arguments)
        assert outcome.code == 0, outcome.err
        if output:
            Path(output.strip()).write_text(outcome.out)
    scores = pd.read_csv("scores.csv").query("site == 'trial'").set_index("score")
    assert scores.value["concordance"] == pytest.approx(0.69, abs=0.02)
    assert scores.value["observed/expected"] == pytest.approx(1.04, abs=0.05)
    assert scores.low["observed/expected"] < 1 < scores.high["observed/expected"]

    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    blocked = "import sys; sys.modules.update(elmix=None, torch=None, onnx=None)\n"
    printed = check_output([sys.executable, "-c", blocked + code], text=True)
    exec(code, names := {})
    expected = elmix.load("run").predict(names["patients"], side={}, at=1826).survival_1826
    assert names["chances"] == pytest.approx(expected, abs=1e-4)
    assert names["chances"] == pytest.approx([0.7, 0.1], abs=0.1)
    assert printed == f"{names['chances'].round(2)}\n"
