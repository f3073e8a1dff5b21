import gc
import os
import sys
from pathlib import Path

import pytest

# Small models gain nothing from threads, and test processes run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Without bytecode, every process that a test starts compiles elmix again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False


# These go first, so that neither worker is left with a long file when the other has finished.
LONGEST = [
    "commands/test_ranks.py",
    "commands/test_min_sites.py",
    "private/test_on_ranks.py",
    "commands/test_site_results.py",
    "private/test_one_row.py",
    "mixing/test_rows_stay.py",
    "training/test_auto.py",
    "commands/test_resume.py",
    "test_tutorial.py",
    "check/test_on_simulated_gpus.py",
    "exchange/test_across_ranks.py",
    "commands/test_sweep.py",
    "test_examples.py",
    "commands/test_launchers.py",
    "test_speed_benchmarks.py",
]


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would put the files with few tests last
    if config.getoption("numprocesses", None):
        return  # this process only hands the tests out
    gc.disable()  # until the tests' imports are over

    import torch
    from support import thrift, warm

    torch.set_num_threads(1)
    thrift.install()
    warm.install()


def pytest_collection_modifyitems(items):
    places = {Path(__file__).parent / name: place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path, len(places)))


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


def pytest_unconfigure():
    gc.freeze()  # Python would take seconds to collect torch as it exits


@pytest.fixture(scope="session", autouse=True)
def ledgers_apart(tmp_path_factory):
    """Private runs must not be counted in the ledgers of whoever runs the tests."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="module")
def no_report():
    """For whole files that never look at it."""
    from support.drawing import skip_drawing

    with pytest.MonkeyPatch.context() as patch:
        skip_drawing(patch)
        yield
