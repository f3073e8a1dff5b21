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
class Ledger:
    folder: Path

    def start(self, number: int, subfolder: str) -> None:
        """A job that is requeued starts twice, under the same number."""
        claim = self.folder / f"{hashlib.sha256(os.fsencode(subfolder)).hexdigest()}.started"
        self.folder.mkdir(exist_ok=True)  # a job may outlive the command that queued it
        with claim.open("a") as file:
            file.write(f"{number}\n")
        if set(claim.read_text().split()) != {str(number)}:
            raise InputError(
                f'hydra.sweep.subdir: two jobs would share "{subfolder}"; make it depend on'
                " ${hydra.job.num}"
            )

    def fail(self, number: int, settings: str, failure: Failure) -> None:
        entry = json.dumps([number, settings, astuple(failure)])
        write_atomically(self.folder / f"{number}.failed", entry.encode())

    def started(self) -> int:
        return len(list(self.folder.glob("*.started")))

    def failures(self) -> list[tuple[str, Failure]]:
        """Each with its job's settings, in the order of the jobs."""
        entries = sorted(json.loads(path.read_text()) for path in self.folder.glob("*.failed"))
        return [(settings, Failure(*failure)) for _, settings, failure in entries]
