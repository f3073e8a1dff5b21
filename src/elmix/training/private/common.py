"""The only part of a private run in which anything that depends on rows leaves a site."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path

import torch

from elmix.config.schema import Config
from elmix.core.messages import message
from elmix.core.serialization import Tree
from elmix.errors import Refused
from elmix.federation.agree import announce
from elmix.federation.sums import Sums
from elmix.private.common import Common
from elmix.private.learning import STEPS, CommonLearning
from elmix.private.noised import NoisedSums, Spending
from elmix.private.outline import Outline, SiteRows
from elmix.runs.checkpoints import CHECKPOINTS
from elmix.runs.parts import Header, read_content, write_part
from elmix.training.private.guard import Guard
from elmix.training.private.ledger import Entry, Ledgers

SAVED = Path(CHECKPOINTS, "common.part")


@message
class PrivateStart:
    """A hash of the schema, a random number, and how many sums the site has sent in this run."""

    schema: str
    nonce: str
    sums: int


@dataclass(frozen=True)
class Saved:
    """Rank 0's checkpoint. It follows from noised totals, so every rank may have it."""

    id: str
    schema: str
    sites: list[str]
    state: Tree


class PrivateSums:
    def __init__(self, config: Config, sums: Sums, ledgers: Ledgers, schema: str) -> None:
        """Collective, before any row is read. From then on, the group has its guard."""
        self._config, self._sums, self._ledgers, self._schema = config, sums, ledgers, schema
        group, privacy = sums.group, config.privacy
        self._path = Path(config.run_dir, SAVED) if config.run_dir and not group.rank else None
        is_saved = self._path is not None and self._path.is_file()
        content = group.broadcast(read_content(self._path) if self._path and is_saved else None)
        self._saved = saved = content and Saved(**content)
        self._done = done = int(saved.state["done"]) if saved else 0
        before = ledgers.find(saved.id) if saved else None
        own = PrivateStart(schema, secrets.token_hex(8), before.sums if before else 0)
        starts = announce(group, own)
        for rank, start in enumerate(starts):
            if start.schema != (saved.schema if saved else starts[0].schema):
                other = "the run began with" if saved else "rank 0"
                raise Refused(f"data.schema: rank {rank} has another schema than {other}")
        assert privacy.epsilon is not None
        self.entry = Entry(
            saved.id if saved else sha256(ascii(starts).encode()).hexdigest()[:16],
            before.started if before else datetime.now(UTC).isoformat(timespec="seconds"),
            config.run_dir and str(Path(config.run_dir).absolute()),
            *(privacy.epsilon, privacy.delta, config.data.get("group") or None),
            spent=before.spent if before else [],
        )
        if saved and not (before and replace(before, run_dir=self.entry.run_dir) == self.entry):
            raise Refused(
                f"cannot resume: the ledger of rank {group.rank} has no record of this run. Keep"
                " the table where it was, or name its ledger with privacy.ledger"
            )
        # A sum that broke off is spent, so it is passed over and never sent again.
        self._first = max(done, *(start.sums for start in starts))
        if self._first > done + 1:
            raise Refused(
                f"cannot resume: the run has sent {self._first} sums, but this copy of its folder"
                f" has only {done}, and sending them again would spend epsilon twice. Resume the"
                " latest copy, or start a new run"
            )
        if not saved:
            ledgers.require_room(self.entry)
        self._guard = group.guard = Guard()

    def learn(
        self,
        outline: Outline,
        by_rank: list[list[str]],
        rows: Sequence[SiteRows],
        after_sum: Callable[[int], None] = lambda done: None,
    ) -> Common:
        """Collective."""
        sites = [name for names in by_rank for name in names]
        if self._saved and self._saved.sites != sites:
            raise Refused("cannot resume with other sites: put back those that the run had")
        self._sums.group.all_gather(None)  # nothing is spent unless every site could read its rows
        noised = NoisedSums(self._sums, list(map(len, by_rank)), self._pay)
        learning = CommonLearning(outline, rows, noised, self.entry.mu, self._config.seed)
        if self._saved:
            learning.restore(self._saved.state | {"done": torch.tensor(self._first)})
            self._save(sites, learning)
        while learning.done < STEPS:
            learning.step()
            self._save(sites, learning)
            after_sum(learning.done)
        return learning.model()

    def _pay(self, spending: Spending) -> None:
        self.entry = self.entry.after(spending.what, spending.mu)
        if sum(each.share for each in self.entry.spent) > 1 + 1e-9:
            raise Refused("privacy.epsilon: the run has spent it all, and can send no more")
        self._ledgers.record(self.entry)
        self._sums.group.sent.note("spent", asdict(spending))
        self._guard.paid_for = spending.what

    def _save(self, sites: list[str], learning: CommonLearning) -> None:
        if self._path:
            saved = Saved(self.entry.id, self._schema, sites, learning.state())
            write_part(self._path, Header(learning.done, saved.id, 0, 1, []), vars(saved))
