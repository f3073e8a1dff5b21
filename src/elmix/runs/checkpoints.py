"""Checkpoints of all ranks. One counts only when every rank's part of it is whole.

Each rank writes its own part in its own run folder, so machines need share no file system. Of
the ranks that do share a folder, one is its keeper: it lists, checks and removes the parts.
"""

import logging
import re
import secrets
import shutil
from collections import defaultdict
from dataclasses import astuple, dataclass
from pathlib import Path

from elmix.core.heartbeat import heartbeat
from elmix.core.serialization import Tree
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.errors import InputError
from elmix.runs.parts import DamagedPart, Header, read_content, read_header, write_part

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checkpoint:
    """What one rank needs of a checkpoint."""

    round: int
    agents: dict[int, Tree]
    principal: Tree  # on rank 0
    identity: dict[str, str]  # of the data and the model


@dataclass(frozen=True)
class _Found:
    header: Header
    keepers: list[int]  # of the folders that hold this part


class Checkpoints:
    """Every method is collective. `keeper` is the rank that keeps this rank's folder."""

    def __init__(self, run_dir: Path, group: Group, keeper: int, keep: int) -> None:
        self._root = run_dir / "checkpoints"
        self._group = group
        self._keep = keep
        self._is_keeper = keeper == group.rank
        self._keepers: list[int] = group.all_gather(keeper)
        self._attempt: str = group.broadcast(secrets.token_hex(8))

    def save(self, checkpoint: Checkpoint) -> None:
        group = self._group
        header = Header(
            checkpoint.round, self._attempt, group.rank, group.size, [*checkpoint.agents]
        )
        content: dict[str, Tree] = {"agents": checkpoint.agents}
        if group.is_principal:
            content |= {"principal": checkpoint.principal, "identity": checkpoint.identity}
        write_part(self._path(checkpoint.round, group.rank), header, content)
        group.all_gather(None)  # only now is it whole, and an older one spare
        rounds = self._rounds()
        self._remove(rounds[: -self._keep])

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
                return round, parts
            problems.append(f"the checkpoint of round {round} is not whole: {problem}")
        if len(seen) > 1:  # a crash tears at most one, so a disk or a folder has been lost
            raise InputError(
                f"cannot resume: no checkpoint in {self._root} is whole ({problems[0]}); bring"
                " back the missing files or machine, or start again in another run_dir"
            )
        self._warn(problems, "the beginning")
        return None

    def load(self, round: int, parts: list[_Found], layout: Layout) -> Checkpoint:
        """Each rank reads what its own folder has, and is sent the rest of what it now hosts."""
        group = self._group
        own: list[Tree] = []
        outgoing: dict[int, list[Tree]] = defaultdict(list)
        for part in parts:
            content = None
            for rank in range(group.size):
                agents = set(layout.hosted(rank)).intersection(part.header.agents)
                with_principal = rank == part.header.rank == 0
                reader = rank if self._keepers[rank] in part.keepers else part.keepers[0]
                if reader != group.rank or not (agents or with_principal):
                    continue
                content = content or read_content(self._path(round, part.header.rank))
                piece = dict(content) if with_principal else {}
                piece["agents"] = {agent: content["agents"][agent] for agent in agents}
                (own if rank == group.rank else outgoing[rank]).append(piece)
                heartbeat.beat()
        pieces = own + [piece for sent in group.route(outgoing).values() for piece in sent]
        head: Tree = next((piece for piece in pieces if "identity" in piece), {})
        states = {agent: state for piece in pieces for agent, state in piece["agents"].items()}
        identity = group.broadcast(head.get("identity"))
        return Checkpoint(round, dict(sorted(states.items())), head.get("principal"), identity)

    def discard_after(self, round: int) -> None:
        self._remove([later for later in self._rounds() if later > round])
        self._group.all_gather(None)  # before any rank writes one of those rounds again

    def _inspect(self, round: int) -> tuple[list[_Found], str | None]:
        """The parts of this round, and what is wrong if they do not make a whole."""
        headers, damage = [], []
        for path in sorted(self._folder(round).glob("rank-*.part")) if self._is_keeper else []:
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
        problems = [problem for _, damaged in findings for problem in damaged]
        for parts in attempts.values():
            ranks = next(iter(parts.values())).header.ranks
            if len(parts) == ranks:
                return [parts[rank] for rank in range(ranks)], None
            absent = ", ".join(str(rank) for rank in range(ranks) if rank not in parts)
            problems.append(f"the part of rank {absent} is missing")
        return [], problems[0] if problems else "it has no parts"

    def _warn(self, problems: list[str], fallback: str) -> None:
        for problem in problems if self._group.is_principal else []:
            log.warning("%s; going back to %s", problem, fallback)

    def _rounds(self) -> list[int]:
        """Those in this rank's folder, if it is the keeper."""
        folders = self._root.glob("round-*") if self._is_keeper else []
        names = (re.fullmatch(r"round-(\d+)", folder.name) for folder in folders)
        return sorted(int(name[1]) for name in names if name)

    def _remove(self, rounds: list[int]) -> None:
        for round in rounds:
            shutil.rmtree(self._folder(round), ignore_errors=True)

    def _folder(self, round: int) -> Path:
        return self._root / f"round-{round:06d}"

    def _path(self, round: int, rank: int) -> Path:
        return self._folder(round) / f"rank-{rank}.part"
