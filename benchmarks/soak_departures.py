"""`soak.py departures`: sites and a coordinator, with up to two sites away at a time."""

import json
import multiprocessing
import os
import random
import re
import signal
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import psutil
import soak_masks

WAYS = ("killed", "killed", "frozen and woken", "frozen and replaced", "asked to leave")
IN_A_SUM = "killed in a sum"
PACE = 0.1  # seconds added to a round, so that an absence lasts tens of rounds, not thousands
LAST_ROUNDS = 5  # after the last return
PATIENCE = 180  # seconds, after which a wait counts as a hang
MOST_HARM = 0.10

# Forked from a process that has torch loaded, because importing it takes longer than an absence.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        "elmix.training.run",
        "elmix.commands.invocation",
        "elmix.commands.compose",
        "elmix.models.tabular",
        "torch._dynamo",
        "pyarrow.csv",
        "pyarrow.compute",
    ]
)


@dataclass(frozen=True)
class Plan:
    command: str
    sites: int
    masked: bool


MIXING = Plan(
    "train data=synthetic principal=heldout heldout_at=sites dedicated_principal=true device=cpu"
    " stop.tolerance=0 checkpoint.every=10 run_dir=run",
    sites=3,
    masked=False,
)
MASKED = Plan(soak_masks.COMMAND, soak_masks.SITES, masked=True)


def run_rank(
    plan: Plan, home: Path, rank: int, port: int, arguments: list[str], pace: float
) -> None:
    from elmix.cli import main
    from elmix.training.loop import Training

    os.chdir(home)
    os.environ.update(
        RANK=str(rank),
        WORLD_SIZE=str(plan.sites + 1),
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(port),
    )
    for stream in (1, 2):
        os.dup2(os.open("log", os.O_WRONLY | os.O_APPEND | os.O_CREAT), stream)
    step = Training.step

    def paced(training: Training, **options: Any) -> Any:
        time.sleep(pace)
        return step(training, **options)

    Training.step = paced
    if plan.masked:
        soak_masks.watch_sums(port)
    main([*plan.command.split(), *arguments])


class Run:
    """Each rank has a folder of its own, as on a machine of its own."""

    def __init__(self, plan: Plan, folder: Path, *arguments: str, pace: float = 0.0) -> None:
        self._plan = plan
        if plan.masked:
            soak_masks.write_rows(folder)
        self.folder, self._arguments, self._pace = folder, list(arguments), pace
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self._port = listener.getsockname()[1]
        self.ranks = [self.start(rank) for rank in range(plan.sites + 1)]

    def start(self, rank: int) -> BaseProcess:
        home = self.folder / str(rank)
        home.mkdir(parents=True, exist_ok=True)
        (home / "log").touch()
        arguments = (self._plan, home, rank, self._port, self._arguments, self._pace)
        process = FORKS.Process(target=run_rank, args=arguments)
        process.start()
        return process

    def logged(self, rank: int, event: str) -> int:
        return len(re.findall(rf"rank {rank} \(.*?\) (?:{event}) after", self._read("0/log")))

    def rounds(self) -> list[dict[str, Any]]:
        return list(map(json.loads, self._read("0/run/metrics.jsonl").split("\n")[:-1]))

    def wait_until(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if not psutil.pid_exists(self.ranks[0].pid) or time.monotonic() > deadline:
                raise RuntimeError(f"the run is lost, or hangs:\n{self._logs()}")
            time.sleep(0.1)

    def end(self, code: int) -> None:
        for process in self.ranks:
            process.join(PATIENCE)
        if (codes := [process.exitcode for process in self.ranks]) != [code] * len(codes):
            raise RuntimeError(f"the ranks ended with {codes}:\n{self._logs()}")

    def error(self) -> float:
        self.end(0)
        return json.loads(self._read("0/run/summary.json"))["test"]

    def _read(self, name: str) -> str:
        return path.read_text() if (path := self.folder / name).exists() else ""

    def _logs(self) -> str:
        return "\n".join(
            f"rank {r}:\n{self._read(f'{r}/log')[-2000:]}" for r in range(len(self.ranks))
        )


def depart_and_return(run: Run, rank: int, way: str, draw: random.Random) -> None:
    time.sleep(draw.uniform(0, 2))
    process = run.ranks[rank]
    losses, returns = run.logged(rank, "is lost|has left"), run.logged(rank, "rejoins")
    numbers = {"killed": signal.SIGKILL, "asked to leave": signal.SIGTERM}
    if way == IN_A_SUM:
        (run.folder / str(rank) / soak_masks.KILL_IN_A_SUM).touch()
    else:
        os.kill(process.pid, numbers.get(way, signal.SIGSTOP))
    if way != "killed" or draw.random() < 0.7:  # some are back before they have been missed
        run.wait_until(lambda: run.logged(rank, "is lost|has left") > losses)
        time.sleep(draw.uniform(0, 3))
    if way == "frozen and woken":
        os.kill(process.pid, signal.SIGCONT)
    else:
        run.ranks[rank] = run.start(rank)
    run.wait_until(lambda: run.logged(rank, "rejoins") > returns)
    if way == "frozen and replaced":
        os.kill(process.pid, signal.SIGCONT)
    if process is not run.ranks[rank]:
        run.wait_until(lambda: not psutil.pid_exists(process.pid))


def soak_departures(plan: Plan, count: int, seed: int, more: list[str]) -> bool:
    os.environ.update(OMP_NUM_THREADS="1", TORCH_CPP_LOG_LEVEL="ERROR")
    with tempfile.TemporaryDirectory() as folder:
        try:
            return _soak(plan, Path(folder), count, seed, more)
        finally:
            for process in multiprocessing.active_children():
                process.kill()
                process.join()


def _soak(plan: Plan, folder: Path, count: int, seed: int, more: list[str]) -> bool:
    endless = ("rounds=1000000", f"min_sites={plan.sites - 2}", "timeout.stall=4")
    run = Run(plan, folder / "broken", *endless, *more, pace=PACE)
    run.wait_until(run.rounds)
    present: SimpleQueue[int] = SimpleQueue()
    for rank in range(1, plan.sites + 1):
        present.put(rank)

    def departure(number: int) -> str:
        draw = random.Random(f"{seed} {number}")
        rank = present.get()
        way = IN_A_SUM if plan.masked and number % 4 == 0 else draw.choice(WAYS)
        try:
            depart_and_return(run, rank, way, draw)
        finally:
            present.put(rank)
        print(f"{number + 1:2} rank {rank} was {way}, and is back", flush=True)
        return way

    with ThreadPoolExecutor(2) as pool:
        ways = Counter(pool.map(departure, range(count)))
    last = len(run.rounds()) + LAST_ROUNDS
    run.wait_until(lambda: len(run.rounds()) >= last)
    # The length is known only now, so the run is stopped, and resumed for its closing steps.
    run.ranks[0].terminate()
    run.end(128 + signal.SIGTERM)
    rounds = run.rounds()
    length = f"rounds={len(rounds)}"
    broken = Run(plan, folder / "broken", *more, length, "resume=true").error()
    if plan.masked:
        whole = soak_masks.error_in_one_process(folder / "whole", *more, length)
    else:
        whole = Run(plan, folder / "whole", *more, length).error()
    is_complete = [record["round"] for record in rounds] == list(range(1, len(rounds) + 1))
    absent = Counter(len(record["absent"]) for record in rounds)
    print(
        f"{count} departures and returns: {', '.join(f'{n} {way}' for way, n in ways.items())}.\n"
        f"{len(rounds)} rounds{'' if is_complete else ', NOT ALL RECORDED ONCE'}: {absent[1]}"
        f" with one site absent and {absent[2]} with two.\n"
        f"Test error {broken:.4f}, against {whole:.4f} unbroken ({broken / whole - 1:+.1%})."
    )
    are_sound = not plan.masked or soak_masks.check_sums(folder / "broken")
    return is_complete and are_sound and abs(broken / whole - 1) <= MOST_HARM
