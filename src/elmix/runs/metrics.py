"""`metrics.jsonl`: one line for each round."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from elmix.runs.formats import FORMAT, parse_versioned, strict_json
from elmix.runs.records import RoundRecord

METRICS = "metrics.jsonl"
MOST_SITES_WITH_MIXING = 128  # P grows with their square

_START = re.compile(rb'\{"format": \d+, "round": (\d+),')


class MetricsLog:
    """Appends to the file, after dropping a torn line and all rounds past `start_round`."""

    def __init__(self, run_dir: Path, names: list[str], start_round: int) -> None:
        self._names = names
        self._file = (run_dir / METRICS).open("a+b")
        self._file.seek(0)
        lines = _whole_lines(self._file)
        self._file.truncate(sum(len(line) for round, line in lines if round <= start_round))

    def add(self, record: RoundRecord) -> None:
        line: dict[str, Any] = {
            "format": FORMAT,
            "round": record.round,
            "log_likelihood": record.log_likelihood,
            "statistics": record.statistics,
            "disagreement": record.disagreement,
            "left_out": record.left_out,
            "absent": record.absent,
            "seconds": record.seconds,
            "train_loss": self._by_site(record.train_loss),
            "trust": self._by_site(record.trust),
        }
        if (evaluation := record.evaluation) is not None:
            line["heldout_loss"] = evaluation.heldout_loss
            line["test_loss"] = self._by_site(evaluation.test_loss)
            line["test"] = self._by_site(evaluation.test)
        if record.mixing is not None and len(self._names) <= MOST_SITES_WITH_MIXING:
            line["mixing"] = np.round(record.mixing, 6).tolist()
        self._file.write(f"{strict_json(line)}\n".encode())
        self._file.flush()

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _by_site(self, values: Sequence[float | None] | None) -> dict[str, float | None] | None:
        return None if values is None else dict(zip(self._names, values, strict=True))


def sample_metrics(run_dir: Path, points: int) -> list[dict[str, Any]]:
    """Up to `points` rounds and as many evaluations, evenly spread, with the first and last."""
    path = run_dir / METRICS
    if not path.is_file():
        return []
    with path.open("rb") as file:
        starts, evaluated, position = [], [], 0
        for _, line in _whole_lines(file):
            starts.append(position)
            if b'"test_loss": {' in line:
                evaluated.append(position)
            position += len(line)
        sample = []
        for start in sorted({*_spread(starts, points), *_spread(evaluated, points)}):
            file.seek(start)
            sample.append(parse_versioned(file.readline(), path))
    return sample


def _spread(items: list[int], most: int) -> list[int]:
    return [
        items[index] for index in np.linspace(0, len(items) - 1, min(most, len(items)), dtype=int)
    ]


def _whole_lines(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Each line with its round, up to the first that a crash has torn."""
    for line in file:
        start = _START.match(line)
        if start is None or not line.endswith((b"}\n", b"}\r\n")) or b"\0" in line:
            return
        yield int(start[1]), line
