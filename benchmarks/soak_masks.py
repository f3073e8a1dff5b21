"""`soak.py masks`: the departures under `elmix fit`, with a check on every masked sum.

Each rank notes what it was given to add up, and what then reached its transport. The difference
is its mask, found with no help from the code that made it.
"""

import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter, defaultdict
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

SITES = 5
COMMAND = (
    "fit data --target y --out run dedicated_principal=true device=cpu checkpoint.every=10"
    " model.width=16 agent.shared_steps=4 measure_alone=false"
    # The run's length is not known beforehand, so nothing may depend on it.
    " agent.scheduler=null agent.lr=0.005 stop.keep_best=false"
)
KILL_IN_A_SUM = "kill-in-a-sum"  # a file in a rank's folder
NOTES = "sums.jsonl"


def write_rows(folder: Path, rows: int = 400) -> None:
    for rank in range(1, SITES + 1):
        draw = np.random.default_rng(rank)
        x = draw.normal(size=(rows, 3))
        y = x[:, 0] - abs(x[:, 1]) + rank / 10 + draw.normal(0, 0.5, rows)
        (data := folder / str(rank) / "data").mkdir(parents=True, exist_ok=True)
        table = np.column_stack([x, y])
        np.savetxt(data / f"site-{rank}.csv", table, "%.3f", ",", header="a,b,c,y", comments="")


def error_in_one_process(folder: Path, *more: str) -> float:
    """Of the same fit with no ranks, no masks and no departures."""
    write_rows(folder)
    command = [sys.executable, "-m", "elmix", *COMMAND.split(), *more, "dedicated_principal=false"]
    command[command.index("data")] = "*/data/*.csv"
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return json.loads((folder / "run" / "summary.json").read_text())["test"]


def watch_sums(port: int) -> None:
    """In a rank, before it starts. The port tells one launch from another."""
    from elmix.distributed.group import Group
    from elmix.distributed.membership import Membership
    from elmix.distributed.relay import Relay
    from elmix.distributed.transport import Transport
    from elmix.federation import fixed_point
    from elmix.federation.masked import MaskedSums, PublicKey

    notes = os.open(NOTES, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    add_up, all_gather, connect = MaskedSums._add_up, Group.all_gather, Membership._connect
    epoch = 0  # the roster's, which is the same on all ranks
    counts: Counter[int] = Counter()  # of sums, by epoch
    pending: dict[str, Any] = {}

    def note(**fields: Any) -> None:
        os.write(notes, f"{json.dumps(fields)}\n".encode())

    def noting_epochs(members: Membership, roster: Any) -> None:
        nonlocal epoch
        epoch = roster.epoch
        connect(members, roster)

    def noting_keys(group: Group, message: Any) -> Any:
        if isinstance(message, PublicKey) and message.key and not group.is_replaying:
            note(key=message.key.hex())
        return all_gather(group, message)

    def noting_totals(sums: MaskedSums, what: str, own: Any) -> Any:
        if (group := sums.group).is_replaying:
            return add_up(sums, what, own)
        counts[epoch] += 1
        share = own.detach().flatten().numpy().copy()
        pending.update(what=what, share=share, group=group)
        total = add_up(sums, what, own)
        values = total.flatten().numpy()
        words = pending["words"] if total.is_floating_point() else _checksum(values)
        note(sum=pending["name"], total=_sketch(values), words=words)
        return total

    def noting_masks(send: Any) -> Any:
        def watched(line: Transport, values: Any) -> None:
            group, share = pending["group"], pending["share"]
            name = pending["name"] = f"{port} {epoch} {counts[epoch]}"
            words = fixed_point.encode(share, group.size)
            mask = values.numpy() - words
            note(
                sum=name,
                what=pending["what"],
                members=group.present,
                share=_sketch(share),
                words=_checksum(words),
                digest=sha256(share).hexdigest() if share.any() else None,
                # Words are picked by their value, so a mask that returns shifted is seen too.
                mask=mask[(mask % 256 == 0) | (np.arange(len(mask)) == 0)].tolist(),
            )
            if pending["what"] == "gradient" and Path(KILL_IN_A_SUM).exists():
                Path(KILL_IN_A_SUM).unlink()
                time.sleep(0.2)  # by now the others have sent their shares
                os.kill(os.getpid(), signal.SIGKILL)
            send(line, values)
            pending["words"] = _checksum(values.numpy())

        return watched

    Group.all_gather, MaskedSums._add_up = noting_keys, noting_totals
    Membership._connect = noting_epochs
    for kind in (Transport, Relay):
        kind.add_up = noting_masks(kind.add_up)


def _weights(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**62, size=count) | 1


def _checksum(words: np.ndarray) -> int:
    """Linear modulo 2⁶⁴, so the shares' add up to the total's exactly."""
    return int((words * _weights(len(words))).sum())


def _sketch(values: np.ndarray) -> list[float]:
    """The same for the numbers that the words stand for, with the most that rounding can do."""
    if values.dtype.kind != "f":  # they are the words, and may wrap
        return [0.0, 0.0]
    weighed = values.astype(float) * _weights(len(values)) / 2**62
    return [weighed.sum(), 1e-6 * abs(weighed).sum() + len(values) * 2.0**-32]


def check_sums(folder: Path) -> bool:
    """Prints what the ranks' notes show, and returns whether all is well."""
    keys: Counter[str] = Counter()
    masks: Counter[int] = Counter()
    shares, totals, company = defaultdict(dict), defaultdict(list), defaultdict(set)
    unrecorded = 0
    for rank in range(SITES + 1):
        notes = _lines(folder / str(rank) / NOTES)
        for note in notes:
            if "key" in note:
                keys[note["key"]] += 1
            elif "total" in note:
                totals[note["sum"]].append(note)
            else:
                shares[note["sum"]][rank] = note
                masks.update(note["mask"] if rank else [])  # the coordinator adds nothing
                if note["what"] == "gradient" and note["digest"]:
                    company[note["digest"]].add(tuple(note["members"]))
        recorded = [_lines(path) for path in (folder / str(rank) / "run").glob("sent*.jsonl")]
        masked = sum(line.get("masked", False) for lines in recorded for line in lines)
        unrecorded += max(sum("share" in note for note in notes) - masked, 0)

    faults = {
        "mask words seen twice": masks.total() - len(masks),
        "keys sent twice": keys.total() - len(keys),
        "wrong totals": sum(not _is_right(shares[name], totals[name]) for name in totals),
        "gradients sent again among other sites": sum(len(each) > 1 for each in company.values()),
        "shares missing from sent.jsonl": unrecorded,
    }
    broken = sum(len(totals.get(name, ())) < len(each) for name, each in shares.items())
    print(
        f"{len(shares):,} masked sums, of which {broken} broke off, under {len(keys)} keys;"
        f" {masks.total():,} mask words compared.\n"
        + ", ".join(f"{count} {fault}" for fault, count in faults.items())
    )
    return bool(totals and masks) and not any(faults.values())


def _is_right(shares: dict[int, Any], totals: list[Any]) -> bool:
    if any(share["members"] != sorted(shares) for share in shares.values()):
        return False
    words = sum(share["words"] for share in shares.values())
    value, slack = np.sum([share["share"] for share in shares.values()], axis=0)
    return all(
        (total["words"] - words) % 2**64 == 0 and abs(total["total"][0] - value) <= slack
        for total in totals
    )


def _lines(path: Path) -> list[Any]:
    return list(map(json.loads, path.read_text().splitlines()))
