"""Private runs on real ranks, each in a folder of its own, with a tap below all of elmix's checks.

With `fixed`, the tap replaces every secret source of chance, which no setting of elmix can do.
"""

import hashlib
import itertools
import json
import os
import pickle
import signal
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from support.commands import Outcome, started

SCHEMA = """\
fields:
  - {name: a, type: number, constraints: {minimum: -1000, maximum: 1000}}
  - {name: b, type: number, constraints: {minimum: -10, maximum: 10}}
  - {name: kind, type: string, categories: [plain, fancy, unheard]}
  - {name: y, type: number, constraints: {minimum: -500, maximum: 500}}
"""
FIT = ["fit", "data", "--target", "y", "--schema", "schema.yaml", "--out", "run", "device=cpu"]


def rows_of(number, count=200):
    random = np.random.default_rng(number)
    frame = pd.DataFrame(random.normal(size=(count, 2)).round(3), columns=["a", "b"])
    frame["kind"] = random.choice(["plain", "fancy"], count)
    noise = 0.3 * random.normal(size=count)
    frame["y"] = (2 * frame.a - frame.b + (frame.kind == "fancy") + number + noise).round(3)
    return frame.assign(patient=[f"P{number}-{row // 5}" for row in range(count)])


def write_homes(folder, tables):
    """`tables` has each rank's rows, or None for a dedicated principal."""
    for rank, rows in enumerate(tables):
        (folder / str(rank) / "data").mkdir(parents=True, exist_ok=True)
        (folder / str(rank) / "schema.yaml").write_text(SCHEMA)
        if rows is not None:
            rows.to_csv(folder / str(rank) / "data" / f"site{rank}.csv", index=False)


@dataclass
class Seen:
    outcomes: list[Outcome]
    wire: list[list[tuple]]  # by rank: each collective's name, what went in, and what came out
    store: dict[str, bytes] | None  # None with a torch that cannot list it

    @property
    def codes(self):
        return [outcome.code for outcome in self.outcomes]

    def shares(self, rank):
        return [given for name, given, _ in self.wire[rank] if name == "add_up"]


def run_apart(folder, arguments, **tap):
    """`arguments` has each rank's. `tap` takes `fixed`, `totals_of` and `dies`, as in `_rank`."""
    from elmix.distributed.rendezvous import host_store
    from elmix.distributed.session import LAUNCH_KEY

    store = host_store("127.0.0.1", 0, 60)
    if tap.get("fixed"):
        store.set(LAUNCH_KEY, json.dumps(["2024-01-01T00:00:00", "token"]))
    place = {"WORLD_SIZE": len(arguments), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": store.port}
    homes = [folder / str(rank) for rank in range(len(arguments))]
    with ExitStack() as stack:
        running = [
            stack.enter_context(
                started(
                    [sys.executable, "-m", __name__, json.dumps(tap, default=str), *own],
                    homes[rank],
                    RANK=rank,
                    TORCHELASTIC_USE_AGENT_STORE=True,
                    XDG_STATE_HOME=homes[rank] / "state",
                    **place,
                )
            )
            for rank, own in enumerate(arguments)
        ]
        outcomes = [each.finish() for each in running]
    keys = store.list_keys() if hasattr(store, "list_keys") else None
    return Seen(outcomes, list(map(_wire, homes)), keys and {key: store.get(key) for key in keys})


def _wire(home):
    records = []
    with (home / "wire").open("rb") as file:
        while file.peek():
            records.append(pickle.load(file))
    return records


def _rank(fixed=False, totals_of=None, dies=None):
    """`totals_of` is the folder of a run whose totals replace this one's.

    `dies` is a rank and the number of the sum after whose share it is killed.
    """
    import torch

    from elmix.distributed.transport import Transport

    rank, file, depth = int(os.environ["RANK"]), Path("wire").open("wb", buffering=0), []  # noqa: SIM115
    earlier = _wire(Path(totals_of, str(rank))) if totals_of else []
    totals, count = (out for name, _, out in earlier if name == "add_up"), itertools.count(1)

    def plain(values):
        return [v.numpy().copy() if isinstance(v, torch.Tensor) else v for v in values]

    def tapped(name, method):
        def call(transport, *arguments):
            if depth:  # one collective that is made of another
                return method(transport, *arguments)
            depth.append(name)
            given, result = plain(arguments), method(transport, *arguments)
            depth.pop()
            if name != "add_up":
                pickle.dump((name, given, result), file)
                return result
            if totals_of:
                arguments[0].copy_(torch.from_numpy(next(totals)))
            pickle.dump((name, given[0], *plain(arguments)), file)
            if [rank, next(count)] == dies:
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return call

    for name, method in list(vars(Transport).items()):
        if callable(method) and not name.startswith("_") and name != "abort":
            setattr(Transport, name, tapped(name, method))
    if fixed:
        _fix_chance(rank)


def _fix_chance(rank):
    import secrets

    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    from elmix.distributed import delay
    from elmix.federation import masked
    from elmix.private import noise

    random, count = np.random.default_rng(rank), itertools.count()
    delay.monotonic = lambda: 0.0
    noise.urandom = random.bytes
    masked.new_key = lambda: X25519PrivateKey.from_private_bytes(bytes([rank + 1]) * 32)
    secrets.token_hex = lambda _: hashlib.sha256(f"{rank} {next(count)}".encode()).hexdigest()[:16]


if __name__ == "__main__":
    from elmix.cli import main

    _rank(**json.loads(sys.argv[1]))
    main(sys.argv[2:])
