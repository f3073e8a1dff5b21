"""Checkpoints of all ranks. One counts only when every rank's part of it is whole.

Each rank writes its own part in its own run folder, so machines need share no file system. Of
the ranks that do share a folder, one is its keeper: it lists, checks and removes the parts.

A rank that is absent writes no part. Its agents' state is then that of the last part it did write.
"""

import logging
import re
import secrets
import shutil
from collections import defaultdict
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from pathlib import Path

from elmix.core.heartbeat import heartbeat
from elmix.core.serialization import Tree
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.errors import InputError
from elmix.runs.parts import DamagedPart, Header, read_content, read_header, write_part

log = logging.getLogger(__name__)

CHECKPOINTS = "checkpoints"


@dataclass(frozen=True)
class Checkpoint:
    """What one rank needs of a checkpoint."""

    round: int
    agents: dict[int, Tree]  # less any that has been absent from every checkpoint
    principal: Tree  # on rank 0
    identity: dict[str, str]  # of the data and the model


@dataclass(frozen=True)
class _Found:
    header: Header
    keepers: list[int]  # of the folders that hold this part


class Checkpoints:
    """Every method but `last_states` is collective. `keeper` keeps this rank's folder."""

    def __init__(
        self, run_dir: Path, group: Group, keeper: int, keep: int, attempt: str | None = None
    ) -> None:
        """A rank that returns to a run gives that run's `attempt`, and needs no other rank."""
        self._root = run_dir / CHECKPOINTS
        self._group = group
        self._keep = keep
        self._is_keeper = keeper == group.rank
        self.keeper = keeper
        self.attempt: str = attempt or group.broadcast(secrets.token_hex(8))

    def save(self, checkpoint: Checkpoint) -> None:
        group = self._group
        agents, absent = [*checkpoint.agents], sorted(group.absent)
        header = Header(checkpoint.round, self.attempt, group.rank, group.size, agents, absent)
        content: dict[str, Tree] = {"agents": checkpoint.agents}
        if group.is_principal:
            content |= {"principal": checkpoint.principal, "identity": checkpoint.identity}
        write_part(self._path(checkpoint.round, group.rank), header, content)
        group.all_gather(None)  # only now is it whole, and an older one spare
        self._prune()

    def newest(self) -> tuple[int, list[_Found]] | None:
        """The newest whole checkpoint's round and parts, or None to start from the beginning."""
        seen = sorted(
            {each for rounds in self._group.all_gather(self._rounds()) for each in rounds}
        )
        problems: list[str] = []
        for round in reversed(seen):
            parts, problem = self._inspect(round)
            if problem is None:
                self._warn(problems, f"the one of round {round}")
                return round, parts + self._of_absent_ranks(parts, seen)
            problems.append(f"the checkpoint of round {round} is not whole: {problem}")
        if len(seen) > 1:  # a crash tears at most one, so a disk or a folder has been lost
            raise InputError(
                f"cannot resume: no checkpoint in {self._root} is whole ({problems[0]}); bring"
                " back the missing files or machine, or start again in another run_dir"
            )
        self._warn(problems, "the beginning")
        return None

    def load(
        self, round: int, parts: list[_Found], layout: Layout, private: bool = False
    ) -> Checkpoint:
        """Each rank reads what its own folder has, and is sent the rest of what it now hosts.

        If it is `private`, nothing is sent, and only rank 0 gets the `identity`.
        """
        group = self._group
        keepers = group.all_gather(self.keeper)
        own: list[Tree] = []
        outgoing: dict[int, list[Tree]] = defaultdict(list)
        for part in parts:
            content = None
            for rank in range(group.size):
                agents = set(layout.hosted(rank)).intersection(part.header.agents)
                with_principal = rank == 0 and part is parts[0]
                reader = rank if keepers[rank] in part.keepers else part.keepers[0]
                if private and reader != rank and (agents or with_principal):
                    raise InputError(
                        f"cannot resume: what rank {rank} needs of the checkpoint is in the folder"
                        f" of rank {reader}, and no site's model may travel. Start each rank in the"
                        " folder that it had, with the sites that it had"
                    )
                if reader != group.rank or not (agents or with_principal):
                    continue
                content = content or read_content(self._path(part.header.round, part.header.rank))
                piece = dict(content) if with_principal else {}
                piece["agents"] = {agent: content["agents"][agent] for agent in agents}
                (own if rank == group.rank else outgoing[rank]).append(piece)
                heartbeat.beat()
        pieces = own + [piece for sent in group.route(outgoing).values() for piece in sent]
        head: Tree = next((piece for piece in pieces if "identity" in piece), {})
        states = {agent: state for piece in pieces for agent, state in piece["agents"].items()}
        identity = head.get("identity", {}) if private else group.broadcast(head.get("identity"))
        return Checkpoint(round, dict(sorted(states.items())), head.get("principal"), identity)

    def last_states(self, agents: range) -> tuple[int, dict[int, Tree]]:
        """The round and the states of this rank's newest whole part, or 0 and none."""
        for round in reversed(self._listed()):
            path = self._path(round, self._group.rank)
            with suppress(DamagedPart):
                if read_header(path).agents == list(agents):
                    return round, read_content(path)["agents"]
        return 0, {}

    def discard_after(self, round: int) -> None:
        self._remove([later for later in self._rounds() if later > round])
        self._group.all_gather(None)  # before any rank writes one of those rounds again

    def _inspect(self, round: int) -> tuple[list[_Found], str | None]:
        """The parts of this round, rank 0's first, and what is wrong if they make no whole."""
        attempts, problems = self._find(round)
        for parts in attempts:
            header = parts[min(parts)].header
            wanted = [rank for rank in range(header.ranks) if rank not in header.absent]
            if not (missing := [str(rank) for rank in wanted if rank not in parts]):
                return [parts[rank] for rank in wanted], None
            problems.append(f"the part of rank {', '.join(missing)} is missing")
        return [], problems[0] if problems else "it has no parts"

    def _of_absent_ranks(self, whole: list[_Found], rounds: list[int]) -> list[_Found]:
        """The newest parts that hold the agents which a whole checkpoint lacks."""
        head, found = whole[0].header, []
        if not head.absent:
            return []
        known = {agent for part in whole for agent in part.header.agents}
        for round in reversed(rounds):
            attempts = self._find(round)[0] if round <= head.round else []
            for part in (part for parts in attempts for part in parts.values()):
                if agents := [agent for agent in part.header.agents if agent not in known]:
                    found.append(_Found(replace(part.header, agents=agents), part.keepers))
                    known.update(agents)
        return found

    def _find(self, round: int) -> tuple[list[dict[int, _Found]], list[str]]:
        """The sound parts of this round, by attempt and rank, and what is wrong with others."""
        headers, damage = [], []
        paths = sorted(self._folder(round).glob("rank-*.part")) if self._is_keeper else []
        for path in paths:
            try:
                header = read_header(path)
            except DamagedPart as error:
                damage.append(str(error))
            else:
                if path == self._path(header.round, header.rank):
                    headers.append(astuple(header))
            heartbeat.beat()
        attempts: dict[str, dict[int, _Found]] = defaultdict(dict)
        findings = self._group.all_gather((headers, damage))
        for keeper, (found, _) in enumerate(findings):
            for header in (Header(*fields) for fields in found):
                part = attempts[header.attempt].setdefault(header.rank, _Found(header, []))
                part.keepers.append(keeper)
        return [*attempts.values()], [problem for _, damaged in findings for problem in damaged]

    def _prune(self) -> None:
        """Remove the older rounds, except for the last part of each absent rank."""
        rounds, spared = self._rounds(), set()
        for rank in self._group.absent:
            written = [path for round in rounds if (path := self._path(round, rank)).exists()]
            spared.update(written[-1:])
        for round in rounds[: -self._keep]:
            if not any(path.parent == self._folder(round) for path in spared):
                self._remove([round])
            for path in set(self._folder(round).glob("*.part")) - spared:
                path.unlink(missing_ok=True)

    def _warn(self, problems: list[str], fallback: str) -> None:
        if self._group.is_principal:
            for problem in problems:
                log.warning("%s; going back to %s", problem, fallback)

    def _rounds(self) -> list[int]:
        """Those in this rank's folder, if it is the keeper."""
        return self._listed() if self._is_keeper else []

    def _listed(self) -> list[int]:
        names = (re.fullmatch(r"round-(\d+)", path.name) for path in self._root.glob("round-*"))
        return sorted(int(name[1]) for name in names if name)

    def _remove(self, rounds: list[int]) -> None:
        for round in rounds:
            shutil.rmtree(self._folder(round), ignore_errors=True)

    def _folder(self, round: int) -> Path:
        return self._root / f"round-{round:06d}"

    def _path(self, round: int, rank: int) -> Path:
        return self._folder(round) / f"rank-{rank}.part"
