"""The part of a site's report that says what left it, for readers who are not engineers."""

import json
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from markupsafe import Markup

from elmix.core.text import counted, listing
from elmix.distributed.contents import LEFT_OUT
from elmix.report.templates import template
from elmix.runs.folder import SENT_AT_START


@dataclass
class Kind:
    """All messages that hold the same kind of thing and go to the same ranks."""

    what: str
    about: str
    masked: bool
    to: tuple[int, ...]
    times: int = 0
    size: int = 0  # in bytes
    left_out: dict[str, int] = field(default_factory=dict)  # how often, by its phrase


@dataclass
class Sent:
    """What a rank's record adds up to."""

    rank: int = 0
    kinds: dict[tuple[str, bool, tuple[int, ...]], Kind] = field(default_factory=dict)
    notes: dict[str, list[Any]] = field(default_factory=dict)
    first: datetime | None = None
    last: datetime | None = None
    unreadable: int = 0  # lines

    def add(self, line: dict[str, Any]) -> None:
        self.rank, self.last = int(line["rank"]), datetime.fromisoformat(line["time"])
        self.first = self.first or self.last
        if "note" in line:
            self.notes.setdefault(line["note"], []).append(line["value"])
            return
        what, masked, to = key = line["what"], line["masked"], tuple(line["to"])
        kind = self.kinds.setdefault(key, Kind(what, line["about"], masked, to))
        kind.times, kind.size = kind.times + line.get("count", 1), kind.size + line["bytes"]
        for phrase in line.get(LEFT_OUT, ()):
            kind.left_out[phrase] = kind.left_out.get(phrase, 0) + 1

    def latest(self, note: str, default: Any) -> Any:
        return self.notes.get(note, [default])[-1]

    def receivers(self, ranks: tuple[int, ...]) -> str:
        sites = dict(enumerate(self.latest("sites", [])))
        if len(ranks) > 1 and {*ranks, self.rank} == set(sites):
            return "all other sites" if self.rank == 0 else "the coordinator and all other sites"
        names = [name for rank in ranks if rank for name in sites.get(rank, [f"rank {rank}"])]
        parties = ["the coordinator"] * (0 in ranks) + [listing(names, 4)] * bool(names)
        return " and ".join(parties) or "nobody, as all others were absent"


def read_sent(path: Path) -> Sent:
    sent = Sent()
    with path.open("rb") as file:
        for text in file:
            try:
                sent.add(json.loads(text))
            except (ValueError, KeyError, TypeError):  # a crash may cut a line short
                sent.unreadable += 1
    return sent


def sent_section(path: Path, run_dir: Path) -> Markup:
    """From the record at `path`. Empty for a run that kept none."""
    if not path.is_file() or not (sent := read_sent(path)).kinds:
        return Markup()
    kinds = list(sent.kinds.values())
    sites = dict(enumerate(sent.latest("sites", [])))
    text = template("sent.html.jinja", counted=counted, size=_size).render(
        sent=sent,
        file=path.name,
        own=sites.get(sent.rank, []),
        hosted_by_coordinator=sites.get(0, []),
        masked=[kind for kind in kinds if kind.masked],
        unmasked=[kind for kind in kinds if not kind.masked],
        fingerprints=sent.notes.get("fingerprint", []),
        exposed=list(dict.fromkeys(sent.notes.get("exposed", []))),
        is_noised="spent" in sent.notes,
        one_table=sent.latest("one table", False),
        other_starts=sorted(
            each.name for each in run_dir.glob(SENT_AT_START.replace("*", f"*-rank-{sent.rank}-*"))
        ),
    )
    return Markup(text)


def _size(count: int) -> str:
    for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if count >= unit:
            return f"{count / unit:.1f} {name}"
    return counted(count, "byte")
