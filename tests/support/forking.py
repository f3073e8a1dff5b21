"""Ranks that inherit their imports, for a script that `run_ranks` has started as one process."""

import multiprocessing
import os
import signal
import tempfile
from pathlib import Path


def fork_ranks(count, work, *args, timeout=200):
    """Call `work(*args)` on each rank, where `support.ranks.join` then works. Fails if any does."""

    def start(rank, store):
        signal.alarm(timeout)  # no rank outlives a test that has given up
        ranks = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
        launcher = {**ranks, "GROUP_RANK": 0, "TORCHELASTIC_RUN_ID": "test", "TEST_STORE": store}
        os.environ.update({name: str(value) for name, value in launcher.items()})
        work(*args)

    fork = multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder:
        ranks = [fork.Process(target=start, args=(n, Path(folder, "store"))) for n in range(count)]
        for process in ranks:
            process.start()
        for process in ranks:
            process.join()
    assert [process.exitcode for process in ranks] == [0] * count
