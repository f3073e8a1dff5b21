"""The tests' only time limit. It is there to end a hang, so a crowded machine stretches it."""

import math
import time
from contextlib import suppress

import psutil

PATIENCE = 300  # seconds of a machine that nobody else uses
_MEASURE_EVERY = 3.0


def slowdown():
    """How many times longer work takes just now than it would with a core to itself."""
    wall, cpu = time.monotonic(), time.thread_time()
    while (used := time.thread_time() - cpu) < 0.03:  # several of the scheduler's turns
        pass
    return max((time.monotonic() - wall) / used, 1.0)


def stall(seconds):
    """A short `timeout.stall`, raised where it would not hold one second of work."""
    return max(seconds, math.ceil(slowdown()))


def eventually(condition, pause=0.02, seconds=PATIENCE):
    """Whether the condition comes true before patience runs out."""
    measured = time.monotonic()
    while not condition():
        if (elapsed := time.monotonic() - measured) > _MEASURE_EVERY:
            measured += elapsed
            if (seconds := seconds - elapsed / slowdown()) < 0:
                return False
        time.sleep(pause)
    return True


def exit_code(process):
    assert eventually(lambda: process.poll() is not None), f"{process.args} has not ended"
    return process.returncode


def kill_family(process):
    """End a `Popen`, and all that it has started."""
    if process.poll() is None:
        for member in [process, *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()
