"""What runs have spent on a site's rows, in files that outlive any run folder."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from hashlib import sha256
from pathlib import Path

from filelock import FileLock
from pydantic import TypeAdapter, ValidationError

from elmix.core.text import counted
from elmix.errors import InputError, Refused
from elmix.private.accountant import compose, epsilon_of, mu_for
from elmix.runs.folder import write_atomically
from elmix.runs.records import Guarantee, Spent

_mu_for = cache(mu_for)


@dataclass(frozen=True)
class Entry:
    """One run. It counts in full from its first sum on, whether or not it finishes."""

    id: str  # the same on all ranks, which may share a ledger
    started: str
    run_dir: str | None
    epsilon: float
    delta: float
    group: str | None
    spent: list[Spent] = field(default_factory=list)  # the sums that may have left

    @property
    def mu(self) -> float:
        return _mu_for(self.epsilon, self.delta)

    @property
    def sums(self) -> int:
        return sum(each.times for each in self.spent)

    def after(self, what: str, mu: float) -> "Entry":
        spent = {each.what: each for each in self.spent}
        before = spent.get(what, Spent(what, 0, 0.0))
        spent[what] = Spent(what, before.times + 1, before.share + (mu / self.mu) ** 2)
        return replace(self, spent=list(spent.values()))


def usual_ledger(table: Path) -> Path:
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    place = sha256(os.fsencode(table.resolve())).hexdigest()[:16]
    return state / "elmix" / f"{table.resolve().name[:40]}-{place}.jsonl"


class Ledgers:
    """Those of one rank's tables. Each must have room for a run."""

    def __init__(self, paths: Iterable[Path], budget: float | None, rank: int = 0) -> None:
        self.paths = sorted({path.expanduser().resolve() for path in paths})
        self._budget, self._rank = budget, rank

    def find(self, id: str) -> Entry | None:
        """As far as the run has got, if every ledger knows of it."""
        found = [each for path in self.paths for each in _read(path) if each.id == id]
        is_known = found and len(found) == len(self.paths)
        return max(found, key=lambda each: each.sums) if is_known else None

    def require_room(self, entry: Entry) -> None:
        for path in self.paths:
            earlier = [each for each in _read(path) if each.id != entry.id]
            if self._budget is None:
                continue
            if any(each.group != entry.group for each in earlier):
                raise Refused(
                    f"privacy.budget: the ledger of rank {self._rank} has a run with another"
                    " --group, whose epsilon cannot be added to this one's. Give the same --group"
                )
            if (total := _epsilon([*earlier, entry], entry.delta)) > self._budget * (1 + 1e-6):
                raise Refused(
                    f"privacy.budget: rank {self._rank} allows epsilon {self._budget:g} in all, and"
                    f" after {counted(len(earlier), 'earlier run')} this one would make it"
                    f" {total:.3g}. Ask for less, or raise the budget there"
                )

    def record(self, entry: Entry) -> None:
        """It is on the disk when this returns. Only the first ledger follows each later sum."""
        paths = self.paths if entry.sums == 1 else self.paths[:1]
        with ExitStack() as locks:
            for path in paths:
                locks.enter_context(_locked(path))
            if entry.sums == 1:  # another run may have begun since this one asked
                self.require_room(entry)
            for path in paths:
                entries = {each.id: each for each in _read(path)}
                if entry.id not in entries or entries[entry.id].sums < entry.sums:
                    lines = (json.dumps(asdict(e)) for e in (entries | {entry.id: entry}).values())
                    write_atomically(path, "".join(f"{line}\n" for line in lines).encode())

    def guarantee(self, entry: Entry) -> Guarantee:
        """With the totals of the table that has spent the most."""
        found = [_read(path) for path in self.paths]
        alike = [[each for each in own if each.group == entry.group] for own in found]
        most = max(alike, key=lambda own: compose(each.mu for each in own), default=[entry])
        return Guarantee(
            *(entry.epsilon, entry.delta, entry.group, entry.spent),
            runs=len(most),
            total_epsilon=_epsilon(most, entry.delta),
            other_runs=max((len(a) - len(b) for a, b in zip(found, alike, strict=True)), default=0),
            budget=self._budget,
            ledgers=list(map(str, self.paths)),
        )


def _epsilon(entries: list[Entry], delta: float) -> float:
    return epsilon_of(compose(each.mu for each in entries), delta)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock = FileLock(path.with_name(f".{path.name}.lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        raise _unusable(path, error.strerror or error) from None
    try:
        yield
    finally:
        lock.release()


_ENTRY = TypeAdapter(Entry)


def _read(path: Path) -> list[Entry]:
    try:
        return [_ENTRY.validate_json(line) for line in path.read_bytes().splitlines() if line]
    except FileNotFoundError:
        return []
    except OSError as error:
        raise _unusable(path, error.strerror or error) from None
    except ValidationError:
        raise _unusable(path, "a line of it is not the record of a run") from None


def _unusable(path: Path, cause: object) -> InputError:
    return InputError(
        f"privacy.ledger: cannot use {path}: {cause}. Nothing is spent without a record, so mend"
        " that or name another file"
    )
