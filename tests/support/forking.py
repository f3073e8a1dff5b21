"""Ranks that inherit their imports, for a script that `run_ranks` has started as one process."""

import multiprocessing
import os
import tempfile
from pathlib import Path

from support.patience import eventually


def fork_ranks(count, work, *args):
    """Call `work(*args)` on each rank, where `support.ranks.join` then works. Fails if any does."""

    def start(rank, store):
        ranks = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
        launcher = {**ranks, "GROUP_RANK": 0, "TORCHELASTIC_RUN_ID": "test", "TEST_STORE": store}
        os.environ.update({name: str(value) for name, value in launcher.items()})
        work(*args)

    fork = multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder:
        ranks = [fork.Process(target=start, args=(n, Path(folder, "store"))) for n in range(count)]
        for process in ranks:
            process.start()
        eventually(lambda: not any(process.is_alive() for process in ranks))
        for process in ranks:
            process.kill()
            process.join()
    assert [process.exitcode for process in ranks] == [0] * count
