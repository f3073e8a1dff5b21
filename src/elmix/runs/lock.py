"""Taking a run folder for a group of ranks, whether or not their machines share it."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from elmix.distributed.group import Group
from elmix.runs.folder import in_use, try_lock, write_atomically

_KEEPER = ".keeper"


@contextmanager
def lock_folder(run_dir: Path, group: Group, is_first_here: bool = False) -> Iterator[int]:
    """Collective. Yields the rank that holds the lock on this rank's folder.

    A rank that `is_first_here` on its machine goes early, so a resumed run has the same keepers.
    """
    nonce = group.broadcast(secrets.token_hex(8))
    note = run_dir / _KEEPER

    def keeper() -> int | None:
        with suppress(OSError, ValueError):
            claimed_by, rank = note.read_text().split()
            return int(rank) if claimed_by == nonce else None
        return None

    with ExitStack() as held:
        # Rank 0 goes first, because its folder is the one with the results.
        for my_turn in (group.is_principal, is_first_here, True):
            if my_turn and keeper() is None and held.enter_context(try_lock(run_dir)):
                write_atomically(note, f"{nonce} {group.rank}".encode())
                held.callback(note.unlink, missing_ok=True)
            group.all_gather(None)
        if (rank := keeper()) is None:
            raise in_use(run_dir)
        yield rank
