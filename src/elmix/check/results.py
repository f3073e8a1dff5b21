"""The checks' results, in a file that outlives the ranks."""

import json
from dataclasses import dataclass
from pathlib import Path

BEGUN = "begun"


@dataclass(frozen=True)
class Results:
    path: Path

    def read(self) -> dict[str, str]:
        """Each check's status: ok, skipped, FAILED or begun."""
        return json.loads(self.path.read_text()) if self.path.exists() else {}

    def begin(self, name: str) -> None:
        self._set(name, BEGUN)

    def end(self, name: str, status: str, detail: str) -> None:
        self._set(name, status)
        print(f"{status:<9}{name:<28}{detail}", flush=True)

    def _set(self, name: str, status: str) -> None:
        partial = self.path.with_suffix(".partial")
        partial.write_text(json.dumps(self.read() | {name: status}))
        partial.replace(self.path)
