"""Ranks as if on machines of their own: real processes, forked from one that has torch loaded.

A test lets the rounds go on as far as it likes, and can make a rank die inside a collective.
"""

import json
import multiprocessing
import os
import signal
import sys
import time
from contextlib import suppress
from multiprocessing import forkserver
from unittest.mock import patch

from support.commands import PATIENCE, Outcome, free_port

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["elmix.training.job", "elmix.commands.invocation", "elmix.report.recorder"]
)


class Sites:
    """`settings(rank)` gives each rank's arguments. Rank R works in `folder/R`."""

    def __init__(self, folder, size, settings):
        self.folder, self.size, self.settings = folder, size, settings
        self.ports = dict.fromkeys(range(size), free_port())
        self._started = []
        self.allow(0)

    def __enter__(self):
        with patch.dict(os.environ, OMP_NUM_THREADS="1", TORCH_CPP_LOG_LEVEL="ERROR"):
            forkserver.ensure_running()
        return self

    def __exit__(self, *error):
        for site in self._started:
            site.process.kill()
            site.process.join()
            print(f"----- {site.log.name}\n{site.said()}")

    def start(self, rank, *more, dies_in=None, **environment):
        """`dies_in` names a function: the rank is killed at its first collective in there."""
        home, log = self.folder / str(rank), self.folder / f"{len(self._started)}-rank-{rank}.log"
        home.mkdir(exist_ok=True)
        log.touch()
        place = {"RANK": rank, "WORLD_SIZE": self.size, "MASTER_PORT": self.ports[rank]}
        place |= environment
        arguments = [*self.settings(rank), "run_dir=run", *more]
        process = _FORKS.Process(target=_rank, args=(home, log, place, arguments, dies_in))
        process.start()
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
        wait_for(lambda: condition() or not first.is_alive(), pause)
        assert first.is_alive(), "rank 0 has ended"


class Site:
    def __init__(self, process, log):
        self.process, self.log = process, log

    def said(self):
        return self.log.read_text()

    def send(self, number):
        os.kill(self.process.pid, number)

    def finish(self):
        self.process.join(PATIENCE)
        return Outcome(self.process.exitcode, "", self.said())


def wait_for(condition, pause=0.02):
    deadline = time.monotonic() + PATIENCE / 3
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(pause)


def _rank(home, log, place, arguments, dies_in):
    from elmix.cli import main
    from elmix.core.heartbeat import heartbeat
    from elmix.distributed.group import Group
    from elmix.training import job
    from elmix.training.loop import Training

    os.chdir(home)
    os.environ.update({name: str(value) for name, value in place.items()}, MASTER_ADDR="127.0.0.1")
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    step, run = Training.step, Group._run

    def step_when_allowed(training, **options):
        while training.round >= int((home.parent / "allowed").read_text()):
            heartbeat.beat()
            time.sleep(0.02)
        while (home / "hang").exists():
            time.sleep(0.02)
        return step(training, **options)

    def run_or_die(*arguments):
        frame = sys._getframe()
        while frame := frame.f_back:
            if frame.f_code.co_qualname == dies_in:
                os.kill(os.getpid(), signal.SIGKILL)
        return run(*arguments)

    Training.step, Group._run = step_when_allowed, run_or_die
    job._write_report = lambda run_dir: None  # it takes longer than these runs
    main(["train", *arguments])
