"""`elmix.fit`: the command `elmix fit`, run inside the caller's own process."""

import os
import random
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals

from elmix.commands.compose import Composer
from elmix.commands.fit import override, overrides
from elmix.commands.invocation import Invocation
from elmix.config.schema import Config
from elmix.core.default_device import cpu_by_default
from elmix.core.failures import Stopped
from elmix.core.text import listing
from elmix.distributed.placement import Launch
from elmix.distributed.session import lone_session
from elmix.distributed.signals import StopRequest
from elmix.errors import InputError
from elmix.predict.trained import TrainedRun, load
from elmix.runs.settings import flatten
from elmix.tables.read.in_memory import Frame, GivenTables
from elmix.tables.read.limits import MAX_CATEGORIES
from elmix.tables.read.names import fold, tidy
from elmix.training.job import Job
from elmix.training.run import run_job

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_ONE_AT_A_TIME = threading.Lock()  # training seeds the random generators, which threads share


def fit(
    table: Source | Mapping[Any, Source],
    target: str | Sequence[str],
    site: str | None = None,
    side: Source | None = None,
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> TrainedRun:
    """Train one model for each site, print the results, and return them as `elmix.load` does.

    Args:
        table: A DataFrame or a path, or a dict with one of those for each site.
        target: The column to predict, or a list of columns of numbers.
        site: The column that names each row's site.
        side: A table of side information, with one row for each site.
        out: The run folder. By default it is a new one in `outputs/`.
        settings: Those of `elmix train`, such as `seed=1` or `data={"drop": ["notes"]}`.
    """
    frames: dict[str, Frame] = {}
    by_site = _by_site(table) if isinstance(table, Mapping) else {}
    targets = list(map(str, target if isinstance(target, list | tuple | pd.Index) else [target]))
    path = "<table>" if by_site else _path(table, "table", "data.path", frames)
    arguments = overrides(
        path,
        targets,
        None if site is None else str(site),
        None if side is None else _path(side, "side", "data.side", frames),
        None if out is None else os.fsdecode(out),
    )
    for key, value in flatten(settings).items():
        if isinstance(value, Mapping):  # an empty one, which sets nothing
            continue
        is_table = isinstance(value, pd.DataFrame)
        arguments.append(override(key, _path(value, key, key, frames) if is_table else value))
    with _ONE_AT_A_TIME, _as_it_was():
        launch, given = Launch.new(), GivenTables(frames, by_site)
        _run(job := _job(arguments, given, launch), launch, given)
        return load(job.run_dir, trust=True)  # the caller has just named this model


def _source(source: object, what: str) -> Frame | str:
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"{what}: give a pandas DataFrame or a path, not {type(source).__name__}")
    return Frame(f"<{what}>", source)


def _path(source: object, what: str, key: str, frames: dict[str, Frame]) -> str:
    if isinstance(found := _source(source, what), str):
        return found
    frames[key] = found
    return found.label


def _by_site(tables: Mapping[Any, Source]) -> dict[str, Frame | str]:
    names = [tidy(str(name)) for name in tables]
    if not names or not all(names) or len(set(names)) < len(names):
        raise InputError(f"table: give each site a name of its own; got {listing(names) or 'none'}")
    return {
        name: _source(source, f"table[{name!r}]")
        for name, source in zip(names, tables.values(), strict=True)
    }


def _with_categories(config: Config, given: GivenTables) -> Config:
    """Tell the reader of the categories that it would take for numbers, such as "007"."""
    named = [config.data.get(key) for key in ("numbers", "dates", "categories", "site")]
    settled = {
        fold(name) for each in named for name in (each if isinstance(each, list) else [each or ""])
    }
    frames = [
        each.rows
        for each in (*given.frames.values(), *given.by_site.values())
        if isinstance(each, Frame)
    ]
    found = {
        str(name) for frame in frames for name, column in frame.items() if _holds_codes(column)
    }
    more = sorted(name for name in found if fold(name) not in settled)
    data = config.data | {"categories": [*config.data["categories"], *more]}
    return config.model_copy(update={"data": data})


def _holds_codes(column: pd.Series) -> bool:
    if column.dtype.kind != "O":  # the kind of both text and categories
        return False
    values = pd.Series(column.dropna().astype(str).unique(), dtype=str)
    if len(values) > min(MAX_CATEGORIES, len(column) / 2):
        return False  # probably an identifier, which the reader should be free to leave out
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool(pd.to_numeric(values, errors="coerce").notna().any())
    return bool(values.str.fullmatch(r"0\d+").any())


def _job(arguments: list[str], given: GivenTables, launch: Launch) -> Job:
    """That of the command, with remedies in the words of this function."""
    invocation = Invocation(Composer(), arguments, [], None)
    setup = invocation.setup(invocation.tree(launch))
    if setup.run_dir == "" or (setup.resume and setup.run_dir is None):
        raise InputError("out: give the run's folder")
    job = invocation.single_job(launch)
    if job.config.launch.nproc > 1 or job.config.launch.max_restarts:
        raise InputError(
            "launch: elmix.fit trains in this process; the command `elmix fit` starts ranks"
        )
    how = f"to continue, repeat the call with out={str(job.run_dir)!r} and resume=True"
    return Job(config=_with_categories(job.config, given), how_to_resume=how)


def _run(job: Job, launch: Launch, given: GivenTables) -> None:
    with lone_session(job.config, launch) as session:
        session.watchdog.close()  # it answers a stall by ending the process, which is not ours
        try:
            run_job(job, session, StopRequest(), given)
        except Stopped as stop:
            if stop.signal_number == signal.SIGINT:
                raise KeyboardInterrupt(str(stop)) from None
            raise


@contextmanager
def _as_it_was() -> Iterator[None]:
    """Put back the global state that composing the settings and training change."""
    python, numpy, threads = random.getstate(), np.random.get_state(), torch.get_num_threads()
    hydra = HydraConfig.instance().cfg
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    try:
        with (
            torch.random.fork_rng(gpus),
            torch.inference_mode(False),
            torch.enable_grad(),
            cpu_by_default(),
        ):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        HydraConfig.instance().cfg = hydra
        setup_globals()  # lets `${now:...}` run again
