"""A run's curves, pictures of P and settings, for TensorBoard."""

import struct
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto import summary_pb2
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import FileWriter, SummaryWriter

from elmix.config.components import name_of
from elmix.config.schema import Config
from elmix.config.section import flatten
from elmix.core.text import labels, printable
from elmix.report.drawing import png, style
from elmix.report.heatmap import heat_map
from elmix.runs.formats import strict_json
from elmix.runs.records import RoundRecord, Summary
from elmix.runs.scores import mean_of

_MIXING_TAG = "mixing/P"
_MOST_SITES_EVERY_ROUND = 32  # more sites' own curves get a point only at each evaluation
_MOST_LABELS = 32
_FIRST_PICTURE = 10  # the round; a shorter run draws P only at its end, unless it is slow
_SECONDS_BETWEEN_PICTURES = 60.0
_NOT_HYPERPARAMETERS = {"run_dir", "resume", "log", "checkpoint", "timeout", "launch"}


@contextmanager
def quiet_writer() -> Iterator[None]:
    """On a full disk the writer's thread prints a traceback, and the next call raises it again."""
    usual = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        is_writer = type(failure.thread).__module__.startswith("tensorboard.")
        if not (is_writer and isinstance(failure.exc_value, OSError)):
            usual(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = usual


class Board:
    """Opens a new event file, which takes over the rounds up to `start_round` from older ones."""

    def __init__(self, run_dir: Path, config: Config, names: list[str], start_round: int) -> None:
        self._run_dir, self._config = run_dir, config
        self._names = names
        self._labels = labels(names, 200)
        self._picture_round, self._picture_time = 0, time.monotonic()
        folder = run_dir / "tensorboard"
        folder.mkdir(exist_ok=True)
        earlier = sorted(folder.glob("events.out.tfevents.*.elmix"))
        self._writer = SummaryWriter(str(folder), purge_step=1, filename_suffix=".elmix")
        self._events = cast(FileWriter, self._writer.file_writer)
        self._take_over(earlier, start_round)

    def add(self, record: RoundRecord) -> None:
        scalars = {
            "mean/train_loss": mean_of(record.train_loss),
            "mixing/disagreement": record.disagreement,
            "mixing/left_out": len(record.left_out),
            "mixing/absent": len(record.absent),
            "principal/log_likelihood": record.log_likelihood,
            **{f"principal/{name}": value for name, value in record.statistics.items()},
            **{f"seconds/{phase}": value for phase, value in record.seconds.items()},
        }
        evaluation = record.evaluation
        if evaluation is not None or len(self._names) <= _MOST_SITES_EVERY_ROUND:
            scalars |= self._by_site("train_loss", record.train_loss)
            scalars |= self._by_site("trust", record.trust)
        if evaluation is not None:
            scalars["mean/heldout_loss"] = evaluation.heldout_loss
            scalars["mean/test_loss"] = mean_of(evaluation.test_loss)
            scalars["mean/test_error"] = mean_of(evaluation.test)
            scalars |= self._by_site("test_loss", evaluation.test_loss)
        # Pictures are large, so they thin out as the run goes on.
        is_due = (
            record.round >= max(_FIRST_PICTURE, 4 * self._picture_round)
            or time.monotonic() - self._picture_time >= _SECONDS_BETWEEN_PICTURES
        )
        self._write(record.round, scalars, record.mixing if is_due else None)

    def finish(self, summary: Summary) -> None:
        """The last P and the final scores, beside the settings that a sweep is compared by."""
        settings = hparams_pb(dict(_hyperparameters(self._config)), printable(str(self._run_dir)))
        self._events.add_summary(settings, summary.rounds)
        scores = {"final/heldout_loss": summary.heldout_loss, "final/test_error": summary.test}
        is_new = self._picture_round != summary.rounds
        self._write(summary.rounds, scores, summary.mixing if is_new else None)
        self.flush()

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()

    def _take_over(self, earlier: list[Path], start_round: int) -> None:
        """Copy one event a round, which leaves out the final scores and anything logged twice.

        `purge_step` alone would not do: TensorBoard's default reader ignores it.
        """
        copied = 0
        for path in earlier:
            for event in LegacyEventFileLoader(str(path)).Load():
                if event.summary.value and copied < event.step <= start_round:
                    self._events.add_event(event, walltime=event.wall_time)
                    copied = event.step
                    if event.summary.value[-1].tag == _MIXING_TAG:
                        self._picture_round = copied
        self.flush()
        for path in earlier:
            path.unlink()

    def _by_site(self, kind: str, values: Sequence[float | None] | None) -> dict[str, float | None]:
        tags = (f"{kind}/{label}" for label in self._labels)
        return {} if values is None else dict(zip(tags, values, strict=True))

    def _write(
        self, round: int, scalars: Mapping[str, float | None], mixing: list[list[float]] | None
    ) -> None:
        """As one event, since `add_scalar` would reopen the file for each number."""
        values = summary_pb2.Summary()
        for tag, value in scalars.items():
            if value is not None:
                values.value.add(tag=tag, simple_value=value)
        # Under shared steps no site learns from its row of P, which only weighs the gradients.
        if mixing is not None and not self._config.agent.shared_steps:
            image = values.value.add(tag=_MIXING_TAG).image
            image.encoded_image_string, image.width, image.height = _picture(mixing, self._names)
            self._picture_round, self._picture_time = round, time.monotonic()
        self._events.add_summary(values, round)


def _picture(mixing: list[list[float]], names: list[str]) -> tuple[bytes, int, int]:
    """The PNG, and the width and height that its header states."""
    with style():
        picture = png(heat_map(mixing, names, _MOST_LABELS), dpi=72)
    width, height = struct.unpack_from(">II", picture, 16)
    return picture, width, height


def _hyperparameters(config: Config) -> Iterator[tuple[str, Any]]:
    for key, value in flatten(config.model_dump(exclude=_NOT_HYPERPARAMETERS)).items():
        if key.endswith("._target_"):
            key, value = key.removesuffix("._target_"), name_of({"_target_": value})
        if not isinstance(value, int | float):
            value = printable(value if isinstance(value, str) else strict_json(value))
        yield printable(key), value
