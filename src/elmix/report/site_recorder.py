"""What a rank writes and shows of its own sites, beside rank 0's account of the whole run."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

from elmix.report.console import Advance, describe_round, print_results, progress
from elmix.runs.folder import writing_logs
from elmix.runs.metrics import MetricsLog
from elmix.runs.records import RoundRecord, Summary


class SiteRecorder:
    """Of the ranks that share a folder, and so most likely a terminal, only one `speaks`."""

    def __init__(
        self, folder: Path, names: list[str], start_round: int, rounds: int, speaks: bool
    ) -> None:
        """Entering drops what was logged after `start_round`."""
        self.folder, self.speaks = folder, speaks
        self._names, self._start_round, self._rounds = names, start_round, rounds
        self._files = ExitStack()
        self._advance: Advance | None = None
        self._heldout_loss: float | None = None

    def __enter__(self) -> Self:
        with writing_logs(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            metrics = MetricsLog(self.folder, self._names, self._start_round)
        self._metrics = self._files.enter_context(closing(metrics))
        return self

    def __exit__(self, *error: object) -> None:
        with writing_logs(self.folder):
            self._files.close()

    def add(self, record: RoundRecord) -> None:
        with writing_logs(self.folder):
            self._metrics.add(record)
        if record.evaluation is not None:
            self._heldout_loss = record.evaluation.heldout_loss
        if self.speaks:
            if self._advance is None:  # only now does a rank that returns know the round
                bar = progress("round", record.round - 1, self._rounds)
                self._advance = self._files.enter_context(bar)
            self._advance(record.round, lambda: describe_round(record, self._heldout_loss))

    def show(self, summary: Summary) -> None:
        self.__exit__()
        if self.speaks:
            print_results(summary, self.folder)
