"""The run folder's own files: its settings, who is writing it, and whether it has finished."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from elmix.config import upgrade
from elmix.errors import ElmixError, InputError
from elmix.runs.formats import FORMAT, damaged, parse_versioned, strict_json

CONFIG = "config.yaml"
STATUS = ".status.json"
LOCK = ".lock"
SENT = "sent.jsonl"
SENT_AT_START = "sent-start-*.jsonl"  # of a start that has not taken the folder, or never did
RANKS = "ranks"

_WRITTEN_BY_A_RUN = (
    CONFIG,
    "summary.json",
    "metrics.jsonl",
    "report.html",
    "checkpoints",
    "models",
    "tensorboard",
)


def rank_folder(run_dir: Path, rank: int, keeper: int) -> Path:
    """For a rank's own files. Of the ranks that share a folder, its keeper alone has the top."""
    return run_dir if rank == keeper else run_dir / RANKS / str(rank)


@contextmanager
def writing_logs(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ElmixError(
            f"cannot write the logs in {folder}: {error.strerror or error};"
            " once that is put right, resume=true continues from the last checkpoint"
        ) from error


def write_atomically(path: Path, data: bytes) -> None:
    with open_atomically(path) as file:
        file.write(data)


@contextmanager
def open_atomically(path: Path) -> Iterator[BinaryIO]:
    """After a crash or a full disk, `path` holds all that was written or what it held before."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise ElmixError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_partial_files(run_dir: Path) -> None:
    """Remove what a killed process was in the middle of writing."""
    for pattern in (
        ".*.partial",
        "models/.*.partial",
        "ranks/*/.*.partial",
        "checkpoints/*/.*.partial",
    ):
        for path in run_dir.glob(pattern):
            path.unlink(missing_ok=True)


def signs_of_a_run(run_dir: Path) -> list[str]:
    """The entries of the folder that a new run would overwrite."""
    return [name for name in _WRITTEN_BY_A_RUN if os.path.lexists(run_dir / name)]


def write_settings(run_dir: Path, settings: dict[str, Any]) -> None:
    text = yaml.safe_dump(
        {"format": upgrade.FORMAT, **settings}, sort_keys=False, allow_unicode=True
    )
    write_atomically(run_dir / CONFIG, text.encode())


def has_old_settings(run_dir: Path) -> bool:
    """Whether an earlier release saved the settings, which `read_settings` has accepted."""
    return yaml.safe_load((run_dir / CONFIG).read_bytes()).get("format", 1) < upgrade.FORMAT


def read_settings(run_dir: Path) -> dict[str, Any] | None:
    """The settings that the run in this folder was given, if there is one."""
    path = run_dir / CONFIG
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises for a name that is too long
        return None
    try:
        settings = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise damaged(path, error) from None
    if not isinstance(settings, dict) or not {"data", "model", "principal"} <= settings.keys():
        raise InputError(f"{path} does not hold the settings of an elmix run")
    return upgrade.upgrade(settings, path)


@dataclass(frozen=True)
class Status:
    launch: str  # tells a restart of the same command from a new one
    finished: bool = False
    heldout_loss: float | None = None

    def write(self, run_dir: Path) -> None:
        write_atomically(run_dir / STATUS, strict_json({"format": FORMAT, **asdict(self)}).encode())

    @classmethod
    def read(cls, run_dir: Path) -> "Status | None":
        try:
            return cls(**parse_versioned((run_dir / STATUS).read_bytes(), run_dir / STATUS))
        except (OSError, InputError, TypeError):  # a copy may lack hidden files, and needs none
            return None


@contextmanager
def try_lock(run_dir: Path) -> Iterator[bool]:
    """Whether this process now holds the folder. The system frees the lock of one that dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(run_dir / LOCK)
    try:
        run_dir.mkdir(parents=True, exist_ok=True)
        with suppress(Timeout):
            lock.acquire(blocking=False)
    except OSError as error:
        raise InputError(f"run_dir: cannot write in {run_dir}: {error.strerror or error}") from None
    try:
        yield lock.is_locked
    finally:
        lock.release()


def in_use(run_dir: Path) -> InputError:
    return InputError(
        f"run_dir: {run_dir} is in use by a run that is still going; stop that run, or choose"
        " another folder"
    )
