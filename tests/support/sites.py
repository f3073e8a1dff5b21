"""Ranks as if on machines of their own, each a real process.

A test lets the rounds go on as far as it likes, and can make a rank die inside a collective.
"""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from support.commands import TESTS, Outcome, free_port
from support.patience import PATIENCE, eventually, exit_code


class Sites:
    """`settings(rank)` gives each rank's arguments. Rank R works in `folder/R`."""

    def __init__(self, folder, size, settings):
        self.folder, self.size, self.settings = folder, size, settings
        self.ports = dict.fromkeys(range(size), free_port())
        self._started = []
        self.allow(0)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for site in self._started:
            site.process.kill()
            site.process.wait()
            print(f"----- {site.log.name}\n{site.said()}")

    def start(self, rank, *more, dies_in=None, **environment):
        """`dies_in` names a function: the rank is killed at its first collective in there."""
        home, log = self.folder / str(rank), self.folder / f"{len(self._started)}-rank-{rank}.log"
        home.mkdir(exist_ok=True)
        place = {"RANK": rank, "WORLD_SIZE": self.size, "MASTER_PORT": self.ports[rank]}
        place |= {"MASTER_ADDR": "127.0.0.1", "PYTHONPATH": TESTS, "OMP_NUM_THREADS": 1}
        env = os.environ | {name: str(value) for name, value in (place | environment).items()}
        env.pop("TORCH_CPP_LOG_LEVEL", None)  # left by a command that ran in this process
        arguments = [dies_in or "", *self.settings(rank), "run_dir=run", *more]
        command = [sys.executable, "-m", __name__, *arguments]
        with log.open("a") as output:
            process = subprocess.Popen(command, cwd=home, env=env, stdout=output, stderr=output)
        self._started.append(Site(process, log))
        return self._started[-1]

    def start_all(self, *more):
        return [self.start(rank, *more) for rank in range(self.size)]

    def allow(self, rounds):
        (self.folder / "allowing").write_text(str(rounds))
        (self.folder / "allowing").replace(self.folder / "allowed")

    def rounds(self):
        """The records in rank 0's folder."""
        with suppress(FileNotFoundError):
            lines = (self.folder / "0" / "run" / "metrics.jsonl").read_text().split("\n")[:-1]
            return [json.loads(line) for line in lines]
        return []

    def run_to(self, round):
        self.allow(round)
        self._wait_for(lambda: len(self.rounds()) >= round)

    def run_until(self, condition):
        """Slowly, so that few rounds are used up."""
        self._wait_for(lambda: condition() or self.allow(len(self.rounds()) + 1), pause=0.3)

    def _wait_for(self, condition, pause=0.02):
        first = self._started[0].process
        wait_for(lambda: condition() or first.poll() is not None, pause)
        assert first.poll() is None, "rank 0 has ended"


class Site:
    def __init__(self, process, log):
        self.process, self.log = process, log

    def said(self):
        return self.log.read_text()

    def send(self, number):
        os.kill(self.process.pid, number)

    def finish(self):
        return Outcome(exit_code(self.process), "", self.said())


def wait_for(condition, pause=0.02):
    assert eventually(condition, pause, PATIENCE / 3)


def _rank(dies_in, *arguments):
    import pytest
    from support.drawing import skip_drawing

    from elmix.cli import main
    from elmix.core.heartbeat import heartbeat
    from elmix.distributed.group import Group
    from elmix.training.loop import Training

    home = Path.cwd()
    step, run = Training.step, Group._run

    def step_when_allowed(training, **options):
        while training.round >= int((home.parent / "allowed").read_text()):
            heartbeat.beat()
            time.sleep(0.02)
        while (home / "hang").exists():
            time.sleep(0.02)
        while (home / "await a return").exists() and not options["pause"]():
            heartbeat.beat()
            time.sleep(0.02)
        (home / "await a return").unlink(missing_ok=True)
        return step(training, **options)

    def run_or_die(*arguments):
        frame = sys._getframe()
        while frame := frame.f_back:
            if frame.f_code.co_qualname == dies_in:
                os.kill(os.getpid(), signal.SIGKILL)
        return run(*arguments)

    Training.step, Group._run = step_when_allowed, run_or_die
    skip_drawing(pytest.MonkeyPatch())
    main(["train", *arguments])


if __name__ == "__main__":
    _rank(*sys.argv[1:])
