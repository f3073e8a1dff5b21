"""Everything that rank 0 writes and shows while a run trains."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

from elmix.config.schema import Config
from elmix.report.conclusion import pointer_to_fit
from elmix.report.console import describe_round, print_results, progress
from elmix.report.tensorboard import Board, quiet_writer
from elmix.runs.folder import writing_logs
from elmix.runs.metrics import MetricsLog
from elmix.runs.records import RoundRecord, Summary
from elmix.runs.summary import write_summary


class Recorder:
    """Entering drops what was logged after `start_round`."""

    def __init__(self, run_dir: Path, config: Config, names: list[str], start_round: int) -> None:
        self._run_dir = run_dir
        self._config = config
        self._names = names
        self._start_round = start_round
        self._heldout_loss: float | None = None

    def __enter__(self) -> Self:
        run_dir, names, start = self._run_dir, self._names, self._start_round
        with writing_logs(self._run_dir), ExitStack() as files:
            self._run_dir.mkdir(parents=True, exist_ok=True)
            self._metrics = files.enter_context(closing(MetricsLog(run_dir, names, start)))
            files.enter_context(quiet_writer())
            self._board = files.enter_context(closing(Board(run_dir, self._config, names, start)))
            self._files = files.pop_all()
        self._display = ExitStack()
        self._advance = self._display.enter_context(
            progress("round", self._start_round, self._config.rounds)
        )
        return self

    def __exit__(self, *error: object) -> None:
        self._display.close()
        with writing_logs(self._run_dir):
            self._files.close()

    def add(self, record: RoundRecord) -> None:
        with writing_logs(self._run_dir):
            self._metrics.add(record)
            self._board.add(record)
        if record.evaluation is not None:
            self._heldout_loss = record.evaluation.heldout_loss
        self._advance(record.round, lambda: describe_round(record, self._heldout_loss))

    def flush(self) -> None:
        """Put the rounds so far on the disk, so that no checkpoint outlives its own history."""
        with writing_logs(self._run_dir):
            self._board.flush()
            self._metrics.sync()

    def finish(self, summary: Summary) -> None:
        self._display.close()
        with writing_logs(self._run_dir):
            self._board.finish(summary)
            write_summary(self._run_dir, summary)
        print_results(summary, self._run_dir, pointer_to_fit(summary, self._config))
