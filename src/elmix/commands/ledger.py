"""How each job of a sweep ended. It is kept in files, as a launcher may run jobs anywhere."""

import hashlib
import json
import os
from dataclasses import astuple, dataclass
from pathlib import Path

from elmix.core.failures import Failure
from elmix.errors import InputError
from elmix.runs.folder import write_atomically


@dataclass(frozen=True)
class Entry:
    subfolder: str
    overrides: list[str]
    failure: Failure | None

    @property
    def settings(self) -> str:
        return " ".join(self.overrides)


@dataclass(frozen=True)
class Ledger:
    folder: Path

    def start(self, number: int, subfolder: str, overrides: list[str]) -> None:
        """A job that is requeued starts twice, under the same number."""
        claim = self.folder / f"{hashlib.sha256(os.fsencode(subfolder)).hexdigest()}.started"
        self.folder.mkdir(exist_ok=True)  # a job may outlive the command that queued it
        entry = json.dumps([number, subfolder, overrides])
        write_atomically(self.folder / f"{number}.job", entry.encode())
        with claim.open("a") as file:
            file.write(f"{number}\n")
        if set(claim.read_text().split()) != {str(number)}:
            raise InputError(
                f'hydra.sweep.subdir: two jobs would share "{subfolder}"; make it depend on'
                " ${hydra.job.num}"
            )

    def fail(self, number: int, failure: Failure) -> None:
        write_atomically(self.folder / f"{number}.failed", json.dumps(astuple(failure)).encode())

    def entries(self) -> list[Entry]:
        """Of the jobs that have started, in their order."""
        jobs = sorted(json.loads(path.read_text()) for path in self.folder.glob("*.job"))
        return [Entry(subfolder, chosen, self._failure(n)) for n, subfolder, chosen in jobs]

    def _failure(self, number: int) -> Failure | None:
        path = self.folder / f"{number}.failed"
        return Failure(*json.loads(path.read_text())) if path.exists() else None
