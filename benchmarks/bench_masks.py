"""What masks cost `elmix fit` with one file a site: bytes at a site, and time against plain sums.

    python benchmarks/bench_masks.py [key=value ...] [--ranks 4 16]

Each rank has a site and a folder of its own, on loopback. Bytes are Linux's counts for a rank's
TCP connections. The fits are short, and leave out the report and the models that are trained
alone, which take the same time either way and would only bring the ratio nearer to 1.
"""

import argparse
import json
import multiprocessing
import os
import socket
import struct
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

FIT = "fit data --target y --out run device=cpu measure_alone=false rounds=4 agent.shared_steps=25"
TRANSPORTS = ("direct", "relay")
ROWS, COLUMNS = 600, 12  # of each site

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        *("elmix.training.run", "elmix.commands.compose", "elmix.models.tabular"),
        *("elmix.report.page", "elmix.report.recorder", "torch._dynamo", "pyarrow.csv"),
    ]
)


def write_rows(path: Path, site: int) -> None:
    draw = np.random.default_rng(site)
    x = draw.normal(size=(ROWS, COLUMNS))
    y = x[:, 0] * x[:, 1] + abs(x[:, 2]) + draw.normal(0, 0.3) + draw.normal(0, 0.5, ROWS)
    header = ",".join([*(f"x{column}" for column in range(COLUMNS)), "y"])
    path.parent.mkdir(parents=True)
    np.savetxt(path, np.column_stack([x, y]), "%.3f", ",", header=header, comments="")


def tcp_bytes() -> list[int]:
    """Sent and received so far on this process's open connections."""
    counts = []
    for number in map(int, os.listdir("/proc/self/fd")):  # noqa: PTH208
        with suppress(OSError), socket.fromfd(number, socket.AF_INET, socket.SOCK_STREAM) as each:
            info = each.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
            counts.append(struct.unpack_from("QQ", info, 120))  # tcpi_bytes_acked and _received
    return np.sum(counts, axis=0).tolist()


def run_rank(home: Path, environment: dict[str, str], arguments: list[str]) -> None:
    from elmix.cli import main
    from elmix.report import page
    from elmix.training import run
    from elmix.training.loop import Training

    os.chdir(home)
    os.environ.update(environment)
    for stream in (1, 2):
        os.dup2(os.open("log", os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), stream)
    found: dict[str, Any] = {}

    def timed(name: str, work: Any) -> Any:
        def timing(*given: Any, **options: Any) -> Any:
            wall, cpu = time.perf_counter(), time.process_time()
            result = work(*given, **options)
            spent = np.array([time.perf_counter() - wall, time.process_time() - cpu])
            found.update({name: (spent + found.get(name, 0)).tolist(), "bytes": tcp_bytes()})
            return result

        return timing

    page.write_report = lambda *given: None
    Training.step, run.run_job = timed("rounds", Training.step), timed("fit", run.run_job)
    main(arguments)
    Path("found.json").write_text(json.dumps(found))


def fit(ranks: int, relay: bool, settings: list[str]) -> list[dict[str, Any]]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(listener.getsockname()[1])}
    place |= {"WORLD_SIZE": str(ranks), "ELMIX_RELAY": str(int(relay))}
    with tempfile.TemporaryDirectory() as folder:
        homes, processes = [Path(folder, str(rank)) for rank in range(ranks)], []
        for rank, home in enumerate(homes):
            write_rows(home / "data" / f"site-{rank}.csv", rank)
            given = (home, place | {"RANK": str(rank)}, [*FIT.split(), *settings])
            processes.append(FORKS.Process(target=run_rank, args=given, daemon=True))
            processes[-1].start()
        for process, home in zip(processes, homes, strict=True):
            process.join()
            if process.exitcode:
                sys.exit((home / "log").read_text())
        return [json.loads((home / "found.json").read_text()) for home in homes]


def seconds(found: list[dict[str, Any]], part: str) -> np.ndarray:
    """On rank 0's clock, and of all ranks' processors."""
    return np.array([found[0][part][0], sum(each[part][1] for each in found)])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 16])
    parser.add_argument("--transports", nargs="+", choices=TRANSPORTS, default=TRANSPORTS)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("settings", nargs="*", metavar="key=value")
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", TORCH_CPP_LOG_LEVEL="ERROR")
    for ranks in args.ranks:
        for transport in args.transports:
            runs: dict[str, list[Any]] = {"plain": [], "masked": []}
            for sums in [*runs] * args.repeats:
                settings = [*args.settings, f"privacy.sums={sums}"]
                runs[sums].append(fit(ranks, transport == "relay", settings))
            print(f"{ranks} ranks, {transport}")
            for sums, (found, *_) in runs.items():
                sent, received = (median(each["bytes"][n] for each in found[1:]) for n in (0, 1))
                print(
                    f"  {sums:6} a site sends {sent / 1e6:.1f} MB and receives"
                    f" {received / 1e6:.1f} MB ({received / sent:.2f}×);"
                    f" rank 0 sends {found[0]['bytes'][0] / 1e6:.1f} MB"
                )
            for part in ("fit", "rounds"):
                plain, masked = (
                    np.median([seconds(found, part) for found in runs[sums]], 0) for sums in runs
                )
                clock, cpu = (
                    f"{m:.1f} s against {p:.1f} s ({m / p:.2f}×)"
                    for m, p in zip(masked, plain, strict=True)
                )
                print(f"  {part:6} masked {clock}; processor time {cpu}", flush=True)


if __name__ == "__main__":
    main()
