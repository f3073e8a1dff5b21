import gc
import os
import sys

# Small models gain nothing from threads, and test processes run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Without bytecode, every process that a test starts compiles elmix again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False


def pytest_configure():
    gc.disable()  # until the tests' imports are over

    import torch
    from support import warm

    torch.set_num_threads(1)
    warm.install()


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


def pytest_unconfigure():
    gc.freeze()  # Python would take seconds to collect torch as it exits
