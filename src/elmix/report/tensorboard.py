"""TensorBoard's event files. They are written here so that a resumed run can cut them back."""

import struct
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.tensorflow_stub.pywrap_tensorflow import masked_crc32c
from tensorboard.plugins.hparams import metadata, plugin_data_pb2

from elmix.config.components import name_of
from elmix.config.schema import Config
from elmix.core.text import labels, printable
from elmix.report.heatmap import HeatMap, png
from elmix.runs.formats import strict_json
from elmix.runs.records import RoundRecord, Summary
from elmix.runs.scores import mean_of
from elmix.runs.settings import flatten

MIXING_TAG = "mixing/P"

_PREFIX = "events.out.tfevents."
_MOST_SITES_EVERY_ROUND = 32  # more sites' own curves get a point only at each evaluation
_SECONDS_BETWEEN_WRITES = 0.5
_SECONDS_BETWEEN_PICTURES = 60.0
_NOT_HYPERPARAMETERS = {"run_dir", "resume", "log", "checkpoint", "timeout", "launch"}


class Board:
    """Opens a new event file, after dropping from older ones whatever follows `start_round`."""

    def __init__(self, run_dir: Path, names: list[str], start_round: int) -> None:
        self._run_dir = run_dir
        self._names = names
        self._labels = labels(names, 200)
        folder = run_dir / "tensorboard"
        folder.mkdir(exist_ok=True)
        earlier = sorted(folder.glob(f"{_PREFIX}*.elmix"))
        self._picture_round = max((_cut_back(path, start_round) for path in earlier), default=0)
        self._picture_time = self._flush_time = time.monotonic()
        self._waiting: list[tuple[float, RoundRecord]] = []
        # TensorBoard reads the files in the order of their names, whatever the clock has done.
        stamp = max([int(time.time())] + [int(path.name.split(".")[3]) + 1 for path in earlier])
        self._file = (folder / f"{_PREFIX}{stamp}.elmix").open("xb")
        self._write(Event(file_version="brain.Event:2"))
        if earlier:  # a TensorBoard that is already open forgets the lost rounds too
            self._write(Event(step=start_round + 1, session_log={"status": SessionLog.START}))

    def add(self, record: RoundRecord) -> None:
        """Quick rounds are written several at a time, which halves their cost."""
        self._waiting.append((time.time(), record))
        if time.monotonic() - self._flush_time >= _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        for moment, record in waiting:
            self._write(self._round_event(record), moment)
        self._file.flush()
        self._flush_time = time.monotonic()

    def finish(self, config: Config, summary: Summary) -> None:
        """The last P and the final scores, beside the settings that a sweep is compared by."""
        self.flush()
        scores = {"final/heldout_loss": summary.heldout_loss, "final/test_error": summary.test}
        event = _scalar_event(summary.rounds, scores)
        if summary.mixing is not None and self._picture_round != summary.rounds:
            self._attach_picture(event, summary.mixing)
        self._write(self._settings_event(config, summary.rounds))
        self._write(event)
        self.flush()

    def close(self) -> None:
        with self._file:
            self.flush()

    def _round_event(self, record: RoundRecord) -> Event:
        scalars = {
            "mean/train_loss": mean_of(record.train_loss),
            "mixing/disagreement": record.disagreement,
            "mixing/left_out": len(record.left_out),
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
        event = _scalar_event(record.round, scalars)
        # A picture costs as much as a few quick rounds, so they thin out as the run goes on.
        if record.mixing is not None and (
            record.round >= 4 * self._picture_round
            or time.monotonic() - self._picture_time >= _SECONDS_BETWEEN_PICTURES
        ):
            self._attach_picture(event, record.mixing)
        return event

    def _by_site(self, kind: str, values: Sequence[float | None] | None) -> dict[str, float | None]:
        tags = (f"{kind}/{label}" for label in self._labels)
        return {} if values is None else dict(zip(tags, values, strict=True))

    def _attach_picture(self, event: Event, mixing: list[list[float]]) -> None:
        picture = HeatMap.of(mixing).labelled(self._names)
        image = event.summary.value.add(tag=MIXING_TAG).image
        image.width, image.height = picture.size
        image.colorspace = 3
        image.encoded_image_string = png(picture)
        self._picture_round, self._picture_time = event.step, time.monotonic()

    def _settings_event(self, config: Config, round: int) -> Event:
        session = plugin_data_pb2.SessionStartInfo(group_name=printable(str(self._run_dir)))
        for key, value in _hyperparameters(config):
            if isinstance(value, bool):
                session.hparams[key].bool_value = value
            elif isinstance(value, int | float):
                session.hparams[key].number_value = value
            else:
                text = value if isinstance(value, str) else strict_json(value)
                session.hparams[key].string_value = printable(text)
        event = Event(step=round)
        event.summary.value.add(
            tag=metadata.SESSION_START_INFO_TAG,
            tensor=metadata.NULL_TENSOR,
            metadata=metadata.create_summary_metadata(
                plugin_data_pb2.HParamsPluginData(session_start_info=session)
            ),
        )
        return event

    def _write(self, event: Event, moment: float | None = None) -> None:
        event.wall_time = moment or time.time()
        data = event.SerializeToString()
        length = struct.pack("<Q", len(data))
        self._file.write(length + _checksum(length) + data + _checksum(data))


def _scalar_event(round: int, scalars: Mapping[str, float | None]) -> Event:
    event = Event(step=round)
    add = event.summary.value.add
    for tag, value in scalars.items():
        if value is not None:
            add(tag=tag, simple_value=value)
    return event


def _hyperparameters(config: Config) -> Iterator[tuple[str, Any]]:
    for key, value in flatten(config.model_dump(exclude=_NOT_HYPERPARAMETERS)).items():
        part = key.removesuffix("._target_")
        yield printable(part), value if part == key else name_of({"_target_": value})


def _checksum(data: bytes) -> bytes:
    return struct.pack("<I", masked_crc32c(data))


def _cut_back(path: Path, start_round: int) -> int:
    """Keep the whole records of rounds up to `start_round`. Returns the last with a picture."""
    picture_round = kept = 0
    with path.open("r+b") as file:
        while len(header := file.read(12)) == 12 and header[8:] == _checksum(header[:8]):
            data = file.read(struct.unpack("<Q", header[:8])[0])
            if file.read(4) != _checksum(data):
                break
            event = Event.FromString(data)
            tags = {value.tag for value in event.summary.value}
            # The final scores follow the settings, and both are written again at the next finish.
            if event.step > start_round or metadata.SESSION_START_INFO_TAG in tags:
                break
            if MIXING_TAG in tags:
                picture_round = event.step
            kept = file.tell()
        file.truncate(kept)
    return picture_round
