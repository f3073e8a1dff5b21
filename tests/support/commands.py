"""Running elmix's commands, in this process or as real ones, and reading what they wrote."""

import io
import json
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from support import warm
from support.patience import eventually, exit_code

from elmix.cli import main

TESTS = Path(__file__).parents[1]
ELMIX = [sys.executable, "-m", "elmix"]
TORCHRUN = [sys.executable, str(TESTS / "support" / "torchrun.py")]
SMALL = ["data=synthetic", "data.rows=40", "agent.batch_size=8", "device=cpu"]


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def errors(self):
        return [line for line in self.err.splitlines() if line.startswith("error: ")]


def elmix(*arguments):
    """The command, run in this process."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as end:
            code = end.code
    return Outcome(code, out.getvalue(), err.getvalue())


def train(*arguments):
    outcome = elmix("train", *arguments)
    assert outcome.code == 0, outcome.err
    return outcome


def refusal(*arguments):
    """The one line with which `elmix train` refuses."""
    outcome = elmix("train", *arguments)
    assert outcome.code == 2, outcome.err
    assert "Traceback" not in outcome.err
    assert outcome.errors == outcome.err.splitlines()[-1:]
    return outcome.errors[0]


class Running:
    def __init__(self, process, out, err):
        self.process, self._out, self._err = process, out, err

    def family(self):
        with suppress(psutil.NoSuchProcess):
            members = [self.process, *self.process.children(recursive=True)]
            return [each for each in members if not warm.is_server(each)]
        return []

    def wait_for(self, condition):
        def holds():
            has_ended = self.process.poll() is not None
            if condition():
                return True
            assert not has_ended, self.stderr()

        assert eventually(holds), self.stderr()

    def stderr(self):
        return self._err.read_text()

    def finish(self):
        return Outcome(exit_code(self.process), self._out.read_text(), self.stderr())

    def kill(self):
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()


@contextmanager
def started(command, cwd, **environment):
    env = {**os.environ, "PYTHONPATH": str(TESTS), "OMP_NUM_THREADS": "1", **environment}
    env = {name: str(value) for name, value in env.items() if value is not None}
    with tempfile.TemporaryDirectory() as folder:
        out, err = Path(folder, "out"), Path(folder, "err")
        with out.open("w") as stdout, err.open("w") as stderr:
            process = psutil.Popen(
                [str(part) for part in command],
                cwd=cwd,
                env=env | {"TMPDIR": folder},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
            )
        running = Running(process, out, err)
        try:
            yield running
        finally:
            running.kill()


def run(command, cwd, **environment):
    with started(command, cwd, **environment) as running:
        return running.finish()


def free_port():
    """Left in TIME_WAIT: a server may ask for it, but for a minute no socket gets it by chance."""
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()),
    ):
        listener.accept()[0].close()  # the end that closes first is the one that waits
        return listener.getsockname()[1]


def result_of(run_dir):
    """Everything about a finished run that resuming must reproduce to the bit."""
    from safetensors.numpy import load_file

    rounds = [json.loads(line) for line in (run_dir / "metrics.jsonl").read_text().splitlines()]
    summary = json.loads((run_dir / "summary.json").read_text())
    (summary.get("privacy") or {}).pop("fingerprints", None)  # every start has new keys
    return {
        "summary": summary,
        "rounds": [(line["round"], line["train_loss"], line["log_likelihood"]) for line in rounds],
        "models": {
            (path.name, name): values.tobytes()
            for path in (run_dir / "models").glob("*.safetensors")
            for name, values in load_file(path).items()
        },
    }
