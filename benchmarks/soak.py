"""Evidence that long runs can be trusted. Needs psutil, from the `test` extra.

    python benchmarks/soak.py kills       # kill a rank in each of 50 runs; all end as if unbroken
    python benchmarks/soak.py departures  # with min_sites, sites leave and return 50 times
    python benchmarks/soak.py masks       # the same under `elmix fit`; no mask is used twice
    python benchmarks/soak.py memory      # the ranks' memory over 5,000 rounds must stay flat

Exits with 1 if the evidence is bad.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from safetensors.numpy import load_file
from soak_departures import MASKED, MIXING, soak_departures

ROUNDS, CHECKPOINT_EVERY = 30, 2
PATIENCE = 900  # seconds
MOST_GROWTH = 0.02
PHASES = ("start-up", "training", "checkpoint", "training", "checkpoint", "start-up", "closing")


@dataclass(frozen=True)
class Scenario:
    launcher: str
    ranks: int
    settings: str

    def command(self, *more: str) -> list[str]:
        settings = [*self.settings.split(), "device=cpu", "stop.tolerance=0", *more]
        if self.launcher == "elmix":
            launch = [f"launch.nproc={self.ranks}", "launch.max_restarts=1"]
            return [sys.executable, "-m", "elmix", "train", *launch, *settings]
        # Of torchrun's rendezvous, only the one through a file keeps to loopback.
        loopback = ["--rdzv-backend=c10d", "--rdzv-conf=store_type=file", "--local-addr=127.0.0.1"]
        launch = [f"--nproc-per-node={self.ranks}", "--max-restarts=1", *loopback]
        torchrun = [sys.executable, "-m", "torch.distributed.run", *launch]
        return [*torchrun, "-m", "elmix.train", *settings]


SCENARIOS = [
    Scenario("torchrun", 2, "seed=0 data=digits agents=4 principal=moments"),
    Scenario("elmix", 2, "seed=1 data=synthetic agents=5 principal=heldout"),
    Scenario("torchrun", 3, "seed=2 data=synthetic principal=median exchange=sharded"),
    Scenario("elmix", 3, "seed=3 data=synthetic agents=4 principal=krum agent.finetune_steps=5"),
    Scenario(
        "torchrun",
        2,
        "seed=4 data=synthetic agents=3 principal=heldout exchange=sharded"
        " agent.optimizer._target_=torch.optim.Adam agent.lr=0.003",
    ),
]


class Run:
    """A command in a folder of its own, with run_dir left at its default."""

    def __init__(self, process: psutil.Popen, folder: Path) -> None:
        self.process, self.folder = process, folder
        self.began = time.monotonic()
        self._read = self._rounds = 0
        self._run_dir: Path | None = None

    @property
    def run_dir(self) -> Path:
        self._run_dir = self._run_dir or next(self.folder.glob("outputs/*/*"), None)
        return self._run_dir or self.folder / "not yet"

    def rounds(self) -> int:
        """Only good until a restart."""
        with suppress(FileNotFoundError), (self.run_dir / "metrics.jsonl").open("rb") as file:
            file.seek(self._read)
            self._rounds += file.read().count(b"\n")
            self._read = file.tell()
        return self._rounds

    def rank(self, rank: int) -> psutil.Process | None:
        for child in self.process.children():
            with suppress(psutil.Error):
                if child.environ().get("RANK") == str(rank):
                    return child
        return None

    def wait_until(self, condition: Callable[[], object], pause: float = 0.05) -> None:
        while not condition() and self.process.poll() is None:
            if time.monotonic() - self.began > PATIENCE:
                raise TimeoutError(self.log())
            time.sleep(pause)

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def result(self) -> dict[str, object] | None:
        """All that the run computed, less its timings. None if it failed."""
        if self.process.wait(PATIENCE) != 0:
            return None
        (run_dir,) = self.folder.glob("outputs/*/*")
        lines = map(json.loads, (run_dir / "metrics.jsonl").read_text().splitlines())
        result: dict[str, object] = {
            "summary": (run_dir / "summary.json").read_text(),
            "metrics": [line | {"seconds": None} for line in lines],
            "report": (run_dir / "report.html").is_file(),
        }
        for path in (run_dir / "models").iterdir():
            result[path.name] = {name: each.tobytes() for name, each in load_file(path).items()}
        return result


@contextmanager
def start(command: list[str]) -> Iterator[Run]:
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        env = os.environ | {
            "OMP_NUM_THREADS": "1",
            "TMPDIR": folder,
            "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1",
        }
        process = psutil.Popen(command, cwd=folder, env=env, stdout=log, stderr=subprocess.STDOUT)
        try:
            yield Run(process, Path(folder))
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in [*process.children(), process]:
                    each.kill()


def kill(run: Run, rank: int, phase: str, start_up: float, draw: random.Random) -> str | None:
    """Kill the rank at a random moment of the phase. Returns where it was, or None for a miss."""
    run.wait_until(lambda: run.rank(rank))
    if (victim := run.rank(rank)) is None:
        return None

    def is_writing() -> bool:
        with suppress(FileNotFoundError):  # an old checkpoint was removed under our eyes
            return any(run.run_dir.glob(f"checkpoints/*/.*.{victim.pid}.partial"))
        return False

    try:
        if phase == "start-up":
            seconds = draw.uniform(0, start_up)  # of its own work, so a busy machine is no matter
            run.wait_until(lambda: sum(victim.cpu_times()[:2]) >= seconds)
        else:
            round = ROUNDS if phase == "closing" else draw.randint(1, ROUNDS - 4 * CHECKPOINT_EVERY)
            run.wait_until(lambda: run.rounds() >= round, pause=0.01)
            time.sleep(draw.uniform(0, 0.05 if phase == "closing" else 0.01))
        # Frozen first, to see where the kill lands.
        while True:
            if phase == "checkpoint":
                run.wait_until(is_writing, pause=0.0001)
            victim.suspend()
            run.wait_until(lambda: victim.status() in ("stopped", "zombie"), pause=0.001)
            if victim.status() == "zombie":
                return None
            if phase != "checkpoint" or is_writing():
                break
            victim.resume()
        rounds = run.rounds()
        landed = {0: "start-up", ROUNDS: "closing"}.get(rounds, "training")
        landed = "checkpoint" if is_writing() else landed
        victim.kill()
    except psutil.NoSuchProcess:
        return None
    return landed


def unbroken(command: list[str]) -> tuple[dict[str, object], float]:
    """The result, and the processor time that a rank takes to reach the first round."""
    with start(command) as run:
        run.wait_until(run.rounds)
        last = run.rank(1)
        start_up = sum(last.cpu_times()[:2]) if last else 0.0
        if (result := run.result()) is None:
            sys.exit(f"an unbroken run failed:\n{run.log()}")
    return result, start_up


def soak_kills(count: int, seed: int) -> bool:
    draw = random.Random(seed)
    length = (f"rounds={ROUNDS}", f"checkpoint.every={CHECKPOINT_EVERY}", "agent.local_steps=3")
    references = {each: unbroken(each.command(*length)) for each in SCENARIOS[:count]}
    landings: Counter[str] = Counter()
    matches = of_principal = 0
    while (done := landings.total()) < count:
        scenario, phase = SCENARIOS[done % len(SCENARIOS)], PHASES[done % len(PHASES)]
        expected, start_up = references[scenario]
        rank = draw.randrange(scenario.ranks)
        with start(scenario.command(*length)) as run:
            landed = kill(run, rank, phase, start_up, draw)
            same = run.result() == expected
            if landed is None and same:
                print("   (the run ended before the kill, and does not count)", flush=True)
                continue
            if not same:
                print(run.log())
        landings[str(landed)] += 1
        matches += same
        of_principal += rank == 0
        print(
            f"{done + 1:2} {scenario.launcher:8} rank {rank} of {scenario.ranks} in {landed:10}"
            f" {'same' if same else 'DIFFERENT'}",
            flush=True,
        )
    where = ", ".join(f"{number} in {phase}" for phase, number in landings.most_common())
    print(f"{matches} of {count} match bit for bit. Kills: {where}; {of_principal} of rank 0.")
    return matches == count


def soak_memory(rounds: int) -> bool:
    is_flat = True
    for principal in ("moments", "heldout"):
        scenario = Scenario("elmix", 2, f"data=synthetic agents=4 principal={principal}")
        # The run goes on a little, so that the last look is not at the report being drawn.
        with start(scenario.command(f"rounds={rounds + 1000}")) as run:
            sizes = []
            for round in (rounds // 10, rounds // 2, rounds):
                run.began = time.monotonic()
                run.wait_until(lambda round=round: run.rounds() >= round, pause=0.2)
                if not all(ranks := [run.rank(rank) for rank in range(scenario.ranks)]):
                    sys.exit(f"the run ended early:\n{run.log()}")
                sizes.append([rank.memory_info().rss / 2**20 for rank in ranks])
        for rank, (early, middle, late) in enumerate(zip(*sizes, strict=True)):
            is_flat &= late <= early * (1 + MOST_GROWTH)
            print(
                f"{principal:8} rank {rank}: {early:.1f} MiB at round {rounds // 10},"
                f" {middle:.1f} at {rounds // 2}, {late:.1f} at {rounds} ({late / early - 1:+.2%})",
                flush=True,
            )
    return is_flat


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["kills", "departures", "masks", "memory"])
    parser.add_argument("settings", nargs="*", metavar="key=value", help="for departures, masks")
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--departures", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0, help="of the choice of ranks and moments")
    parser.add_argument("--rounds", type=int, default=5000, help="for memory")
    arguments = parser.parse_args()
    if arguments.what == "kills":
        sys.exit(not soak_kills(arguments.kills, arguments.seed))
    if plan := {"departures": MIXING, "masks": MASKED}.get(arguments.what):
        sys.exit(
            not soak_departures(plan, arguments.departures, arguments.seed, arguments.settings)
        )
    sys.exit(not soak_memory(arguments.rounds))


if __name__ == "__main__":
    main()
