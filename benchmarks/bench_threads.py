"""Whole runs with the default threads, with one and with all, on a quiet and on a busy machine."""

import argparse
import io
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from importlib import import_module
from pathlib import Path

import elmix
from elmix import cli
from elmix.core.cores import threads_for_each

CORES = threads_for_each(1)
TABLE = Path(__file__).parents[1] / "examples" / "customers.csv"
SPAWN = multiprocessing.get_context("spawn")


def command(line: str) -> None:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        cli.main([*line.split(), f"run_dir={folder}/run", "device=cpu"])


def fit() -> None:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        elmix.fit(TABLE, "churn", "state", out=f"{folder}/run", device="cpu")


def predict() -> None:
    if not Path("trained").exists():  # in the repeat that warms up
        elmix.fit(TABLE, "churn", "state", out="trained", device="cpu", rounds=1)
        header, *rows = TABLE.read_text().splitlines()
        Path("rows.csv").write_text("\n".join([header, *rows * (50_000 // len(rows))]))
    cli.main(["predict", "trained", "rows.csv"])


def after_torch(line: str) -> None:
    """As in a user's program, where it is too late to shorten the spin of idle threads."""
    import_module("torch")
    command(line)


MLP = "train data=synthetic agents=2 data.rows=1000 agent.lr=0.01"
MEDIUM = f"{MLP} model.hidden=[1024,1024] rounds=4"
# The smallest that get two threads, where those gain least: from a command, and in a program.
LARGE = f"{MLP} model.hidden=[1024,1024,1024] agent.batch_size=128 rounds=1"
HUGE = f"{MLP} model.hidden=[2048,2048,2048] agent.batch_size=256 rounds=1 agent.local_steps=2"
RUNS: dict[str, Callable[[], None]] = {
    "train": partial(command, "train rounds=30"),
    "compare": partial(command, "compare rounds=3 --seeds 1"),
    "fit": fit,
    "predict": predict,
    "agents": partial(command, "train data=synthetic principal=heldout agents=256 rounds=4"),
    "medium": partial(command, MEDIUM),
    "large": partial(command, LARGE),
    "huge-in-python": partial(after_torch, HUGE),
}


def set_threads(count: int | None) -> None:
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.pop(name, None)
    if count:
        os.environ["OMP_NUM_THREADS"] = str(count)


def run(name: str, folder: str) -> None:
    said = io.StringIO()
    with chdir(folder), redirect_stdout(io.StringIO()), redirect_stderr(said):
        try:
            RUNS[name]()
        except SystemExit:
            raise RuntimeError(said.getvalue()) from None


@contextmanager
def contender(name: str, threads: int | None) -> Iterator[Callable[[], None]]:
    """It keeps its process, so that imports do not water the ratios down."""
    process = ProcessPoolExecutor(1, SPAWN, set_threads, (threads,))
    with tempfile.TemporaryDirectory() as folder, process:
        yield lambda: process.submit(run, name, folder).result()


def spin(parent: int) -> None:
    while os.getppid() == parent:
        sum(range(100_000))


@contextmanager
def busy(count: int) -> Iterator[None]:
    others = [SPAWN.Process(target=spin, args=(os.getpid(),)) for _ in range(count)]
    with ExitStack() as stack:
        for process in others:
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
        yield


def main() -> None:
    from timing import print_ratios, turn_about  # the contenders must not yet import torch

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--busy", type=int, nargs="+", default=[0, CORES], help="other processes")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--all", action="store_true", help="also time all threads, which can crawl")
    args = parser.parse_args()
    counts = {"one thread": 1, "default": None} | ({"all threads": CORES} if args.all else {})
    for name in args.runs:
        with ExitStack() as stack:
            ways = {way: stack.enter_context(contender(name, n)) for way, n in counts.items()}
            for others in args.busy:
                print(f"{name}, beside {others} busy processes on {CORES} cores", flush=True)
                with busy(others):
                    print_ratios(turn_about(ways, args.repeats))


if __name__ == "__main__":
    main()
