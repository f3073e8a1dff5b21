"""A loss that brings about a fault at a chosen rank and round, once.

Train with `agent.loss._target_=support.faults.loss`, and plan faults with `Faults`.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path

from elmix.core.heartbeat import heartbeat

LOSS = "agent.loss._target_=support.faults.loss"
_FOLDER = "TEST_FAULTS"


class Faults:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.environment = {_FOLDER: str(self.folder)}

    def add(self, action, rank, round, job=None):
        """`job` is the name of a run's folder, to pick one job of a sweep."""
        path = self.folder / f"{action}-{rank}-{round}.planned"
        path.write_text(json.dumps([action, rank, round, job]))
        return path.with_suffix(".happened")

    def left(self):
        return [path.stem for path in self.folder.glob("*.planned")]


def loss(predictions, targets):
    if (training := _training_in_progress()) is not None and _FOLDER in os.environ:
        now = (training.group.rank, training.round + 1)
        for path in Path(os.environ[_FOLDER]).glob("*.planned"):
            try:
                action, rank, round, job = json.loads(path.read_text())
            except FileNotFoundError:  # another rank's, which has just happened
                continue
            if (rank, round) == now and job in (None, Path(training.config.run_dir).name):
                if action == "slow":
                    _dawdle(path)
                else:
                    path.rename(path.with_suffix(".happened"))
                    _act(action)
    return ((predictions - targets) ** 2).mean()


def _act(action):
    if action.startswith("SIG"):
        os.kill(os.getpid(), signal.Signals[action])
    elif action == "hang":
        time.sleep(600)
    elif action == "raise":
        raise ZeroDivisionError("a bug in the user's loss")
    elif action == "wait":  # while the test looks around, until Ctrl-C has been received
        while signal.getsignal(signal.SIGINT) != signal.default_int_handler:
            heartbeat.beat()
            time.sleep(0.02)
    else:
        raise ValueError(action)


_naps = 0


def _dawdle(path):
    """Half a second in each of ten calls: a slow round in which no single step is stuck."""
    global _naps
    time.sleep(0.5)
    _naps += 1
    if _naps == 10:
        path.rename(path.with_suffix(".happened"))


def _training_in_progress():
    frame = sys._getframe()
    while frame is not None:
        if frame.f_code.co_qualname == "Training.step":
            return frame.f_locals["self"]
        frame = frame.f_back
    return None
