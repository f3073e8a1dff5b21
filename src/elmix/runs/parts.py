"""One rank's part of a checkpoint, as a file: a checksum, a line of JSON, and a packed tree."""

import json
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

from elmix.core.serialization import Tree, pack_in_pieces, unpack
from elmix.errors import InputError, require_format
from elmix.runs.folder import open_atomically

FORMAT = 2  # 1 had no `absent`, and is still written when no rank is


class DamagedPart(InputError):
    """A part is not what was written."""


@dataclass(frozen=True)
class Header:
    round: int
    attempt: str  # the same in all parts that were written together
    rank: int
    ranks: int
    agents: list[int]
    absent: list[int] = field(default_factory=list)  # ranks that wrote no part


def write_part(path: Path, header: Header, content: Tree) -> None:
    fields = {
        "format": 1,
        "round": header.round,
        "attempt": header.attempt,
        "rank": header.rank,
        "ranks": header.ranks,
        "agents": header.agents,
    }
    if header.absent:
        fields |= {"format": FORMAT, "absent": header.absent}
    line = json.dumps(fields).encode() + b"\n"
    checksum = sha256(line)
    with open_atomically(path) as file:
        file.write(b" " * len(checksum.hexdigest()) + b"\n" + line)  # the checksum is known last
        for piece in pack_in_pieces(content):
            checksum.update(piece)
            file.write(piece)
        file.seek(0)
        file.write(checksum.hexdigest().encode())


def read_header(path: Path) -> Header:
    """Checks the whole file."""
    return _read(path)[0]


def read_content(path: Path) -> Tree:
    return unpack(_read(path)[1])


def _read(path: Path) -> tuple[Header, bytes]:
    try:
        with path.open("rb") as file:
            expected, line, packed = file.readline(), file.readline(), file.read()
    except OSError as error:
        raise DamagedPart(f"{path} cannot be read: {error.strerror}") from None
    checksum = sha256(line)
    checksum.update(packed)
    if checksum.hexdigest().encode() != expected.strip():
        raise DamagedPart(f"{path} is torn or corrupt")
    fields = json.loads(line)
    require_format(fields.pop("format"), FORMAT, path)
    return Header(**fields), packed
