"""What a rank keeps of its start-up, so that it can go through it again without the others."""

from dataclasses import dataclass
from pathlib import Path

from elmix.core.serialization import Tree
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.runs.checkpoints import CHECKPOINTS
from elmix.runs.parts import Header, read_content, read_header, write_part


@dataclass(frozen=True)
class Start:
    received: list[Tree]  # as `Group.recording` noted it
    identity: dict[str, str]
    keeper: int  # of this rank's folder
    attempt: str  # of the checkpoints

    def write(self, run_dir: Path, group: Group, meeting: str) -> None:
        content = {
            "received": self.received,
            "identity": self.identity,
            "keeper": self.keeper,
            "attempt": self.attempt,
        }
        write_part(_path(run_dir, group), Header(0, meeting, group.rank, group.size, []), content)

    @classmethod
    def read(cls, run_dir: Path, group: Group, meeting: str) -> "Start":
        path = _path(run_dir, group)
        if not path.is_file() or read_header(path).attempt != meeting:
            raise InputError(
                f"run_dir: rank {group.rank} cannot rejoin the run from {run_dir}, which is not the"
                " folder that it had in this run; give that folder"
            )
        saved = read_content(path)
        return cls(saved["received"], saved["identity"], saved["keeper"], saved["attempt"])


def remove_starts(run_dir: Path) -> None:
    for path in (run_dir / CHECKPOINTS).glob("start-*.part"):
        path.unlink(missing_ok=True)


def _path(run_dir: Path, group: Group) -> Path:
    return run_dir / CHECKPOINTS / f"start-{group.rank}.part"
