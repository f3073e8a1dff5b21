"""`elmix.fit`: from tables and Python values to fitted models, in the caller's own process."""

import os
import random
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
import torch

from elmix.config.requested import Requested
from elmix.config.schema import Config
from elmix.config.section import flatten
from elmix.core.default_device import cpu_by_default
from elmix.core.failures import Stopped
from elmix.core.text import listing
from elmix.core.threads import threads_for
from elmix.distributed.devices import lone_device
from elmix.distributed.group import Group
from elmix.distributed.placement import Launch
from elmix.distributed.session import lone_session
from elmix.distributed.signals import StopRequest
from elmix.errors import InputError
from elmix.predict.stored import ModelInMemory
from elmix.predict.trained import TrainedRun
from elmix.runs.folder import read_settings
from elmix.tables.read.arrow import as_pandas
from elmix.tables.read.in_memory import Frame, GivenTables
from elmix.tables.read.limits import MAX_CATEGORIES
from elmix.tables.read.names import fold, tidy
from elmix.tables.schema.identifiers import is_named_like_identifier
from elmix.tables.schema.subjects import names_keys, names_subjects
from elmix.tables.schema.survey import MANY
from elmix.training.job import Job, nothing_to_resume
from elmix.training.loop import Training
from elmix.training.private.phases import PrivateRun
from elmix.training.rounds import Fitted, run_rounds
from elmix.training.run import run_job


class _ArrowTable(Protocol):
    """As those of polars and pyarrow are."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Table: TypeAlias = pd.DataFrame | _ArrowTable | str | os.PathLike[str]

_ONE_AT_A_TIME = threading.Lock()  # training seeds the random generators, which threads share


def fit(
    table: Table | Mapping[Any, Table],
    target: str | Sequence[str],
    site: str | None = None,
    side: Table | None = None,
    out: str | os.PathLike[str] | Literal[False] | None = None,
    *,
    group: str | Literal[False] | None = None,
    time: str | None = None,
    event: str | None = None,
    weight: str | None = None,
    schema: str | os.PathLike[str] | None = None,
    map: str | os.PathLike[str] | None = None,
    epsilon: float | None = None,
    leave_site_out: bool | None = None,
    **settings: Any,
) -> TrainedRun:
    """Train one model for each site, print the results, and return them as `elmix.load` does.

    Args:
        table: A pandas, polars or Arrow table or a path, or a dict with one of those for each site.
        target: The column to predict, or a list of columns of numbers.
        site: The column that names each row's site.
        side: A table of side information, with one row for each site.
        out: The run folder. By default it is a new one in `outputs/`. With False, no file is
            written and no results are printed: they are in the `summary` of what is returned.
        group: The column whose rows stay on one side of every split, such as a patient's id.
            By default an identifier that repeats is used, and with False none is.
        time: The column of dates or numbers whose latest rows are the test rows.
        event: The column that says whether the event happened at the `target`, which is then a
            time, or the row was censored.
        weight: The column that says how much each row counts, in training and in the scores.
        schema: A file with the Frictionless Table Schema that the sites have agreed on.
        map: A file with the table's own names and codes for it, or a folder with one for each site.
        epsilon: Make the common model differentially private, at this ε. It needs a schema.
        leave_site_out: Also train the common model without each site, and score it there.
        settings: Those of `elmix train`, such as `seed=1` or `data={"drop": ["notes"]}`.
    """
    by_site = _by_site(table) if isinstance(table, Mapping) else {}
    targets = target if isinstance(target, list | tuple | pd.Index) else [target]
    arguments = {
        "data": "table",
        "experiment": "auto",
        "data.target": [str(name) for name in targets],
        "data.path": "<table>" if by_site else _source(table, "table"),
        "data.site": None if site is None else str(site),
        "data.group": group if group is None or group is False else str(group),
        "data.time": None if time is None else str(time),
        "data.event": _column(event, "event"),
        "data.weight": _column(weight, "weight"),
        "data.side": None if side is None else _source(side, "side"),
        "data.schema": _path(schema, "schema"),
        "data.map": _path(map, "map"),
        "privacy.epsilon": _plain("epsilon", epsilon),
        "leave_site_out": leave_site_out,
        "run_dir": None if out is None or out is False else os.fsdecode(out),
    }
    values = {key: value for key, value in arguments.items() if value is not None}
    values |= _by_dotted_key(settings)
    frames = {key: value for key, value in values.items() if isinstance(value, Frame)}
    tables = GivenTables(frames, by_site if values["data.path"] == "<table>" else {})
    values |= {key: frame.label for key, frame in frames.items()}
    # Of Hydra's own settings, only the default folder means something to a single run.
    hydra = {key: values.pop(key) for key in list(values) if key.startswith(("hydra.", "hydra/"))}
    if hydra.get("hydra.job.chdir"):
        raise InputError("hydra.job.chdir: elmix always works in the folder it was started in")
    requested = Requested.over_presets(values)
    with _ONE_AT_A_TIME, _as_it_was():
        if out is False:
            fitted = fit_in_memory(_config(requested, tables), tables)
        else:
            fitted = _fit_in_folder(requested, tables, hydra.get("hydra.run.dir"))
        assert fitted.summary is not None
        models = {
            name: ModelInMemory.of(model, fitted.headers[name], fitted.common)
            for name, model in fitted.models.items()
        }
        return TrainedRun(models, fitted.summary)


@threads_for(sites=0)
def fit_in_memory(config: Config, tables: GivenTables) -> Fitted:
    """Writes no file and prints nothing. It seeds the global random generators."""
    if config.resume or config.run_dir is not None:
        raise InputError("out=False keeps no run folder, so leave out resume and run_dir")
    if config.privacy.epsilon is not None:
        return PrivateRun(config, Group(), tables).read().learn().at_home()
    return run_rounds(Training(config, Group(None, lone_device(config.device)), tables=tables))


def _fit_in_folder(requested: Requested, tables: GivenTables, default: object) -> Fitted:
    """The same rounds as a job of the command, with remedies in the words of this function."""
    setup = Config.parse({key: requested.values[key] for key in ("run_dir", "resume")})
    if setup.run_dir == "" or (setup.resume and setup.run_dir is None):
        raise InputError("out: give the run's folder")
    launch = Launch.new()
    new = f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{launch.token[:4]}"
    folder = Path(setup.run_dir or str(default or new)).expanduser()
    saved = read_settings(folder) if setup.resume else None
    if setup.resume and saved is None:
        raise nothing_to_resume(folder)
    job = Job(
        config=_config(requested, tables, saved).model_copy(update={"run_dir": str(folder)}),
        how_to_resume=f"to continue, repeat the call with out={str(folder)!r} and resume=True",
    )
    with lone_session(job.config, launch) as session:
        session.watchdog.close()  # it answers a stall by ending the process, which is not ours
        try:
            fitted = run_job(job, session, request := StopRequest(), tables)
            if request.signal_number:  # too late to pause, but the caller must not go on
                raise Stopped(
                    f"stopped once the run had finished in {folder}", request.signal_number
                )
        except Stopped as stop:
            if stop.signal_number == signal.SIGINT:
                raise KeyboardInterrupt(str(stop)) from None
            raise
    assert fitted is not None  # a new launch has never finished earlier
    return fitted


def _config(
    requested: Requested, tables: GivenTables, saved: dict[str, Any] | None = None
) -> Config:
    config = requested.check(saved)
    if config.launch.nproc > 1 or config.launch.max_restarts:
        raise InputError(
            "launch: elmix.fit trains in this process; the command `elmix fit` starts ranks"
        )
    return config if config.data.get("schema") else _with_categories(config, tables)


def _by_dotted_key(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A key may have the "+" that Hydra wants before a new one. An empty dict sets nothing."""
    return {
        key.lstrip("+"): _source(rows, key)
        if isinstance(rows := as_pandas(value), pd.DataFrame)
        else _plain(key, value)
        for key, value in flatten(settings).items()
        if not isinstance(value, Mapping)
    }


def _plain(key: str, value: object) -> object:
    """The value in one of the types that config.yaml can hold."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | os.PathLike):
        return str(os.fsdecode(value))
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        # A float32 stands for the short decimal that it prints as.
        return float(str(value) if isinstance(value, np.floating) else value)
    raise InputError(f"{key}: give text, a number, None, or a list or dict of them, not {value!r}")


def _column(name: object, what: str) -> str | None:
    if pd.api.types.is_list_like(name):
        raise InputError(f"{what}: put the values in a column of the table, and give its name")
    return None if name is None else str(name)


def _path(path: object, what: str) -> str | None:
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"{what}: give the path of a YAML or JSON file, not {type(path).__name__}")
    return None if path is None else os.fsdecode(path)


def _source(source: object, what: str) -> Frame | str:
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    if not isinstance(rows := as_pandas(source), pd.DataFrame):
        kind = type(source).__name__
        raise InputError(f"{what}: give a DataFrame, an Arrow table or a path, not {kind}")
    return Frame(f"<{what}>", rows)


def _by_site(tables: Mapping[Any, Table]) -> dict[str, Frame | str]:
    names = [tidy(str(name)) for name in tables]
    if not names or not all(names) or len(set(names)) < len(names):
        raise InputError(f"table: give each site a name of its own; got {listing(names) or 'none'}")
    return {
        name: _source(source, f"table[{name!r}]")
        for name, source in zip(names, tables.values(), strict=True)
    }


def _with_categories(config: Config, given: GivenTables) -> Config:
    """Tell the reader of the categories that it would take for numbers, such as "007"."""
    keys = "numbers", "dates", "categories", "site", "weight", "event"
    named = [config.data.get(key) for key in keys]
    settled = {
        fold(name) for each in named for name in (each if isinstance(each, list) else [each or ""])
    }
    frames = [
        each.rows
        for each in (*given.frames.values(), *given.by_site.values())
        if isinstance(each, Frame)
    ]
    columns = [column for frame in frames for _, column in frame.items()]
    found = {str(column.name) for column in columns if _holds_codes(column)}
    if config.data["rules_version"] > 3:
        targets = [column for column in columns if str(column.name) in config.data["target"]]
        found -= {str(c.name) for c in columns if str(c.name) in found and _may_be_keys(c)}
        if targets and all(map(_holds_true_as_text, targets)):  # so it is not predicted as a bool
            found.add(str(targets[0].name))
    more = sorted(name for name in found if fold(name) not in settled)
    data = config.data | {"categories": [*config.data["categories"], *more]}
    return config.model_copy(update={"data": data})


def _holds_codes(column: pd.Series) -> bool:
    if column.dtype.kind != "O":  # the kind of both text and categories
        return False
    values = pd.Series(column.dropna().astype(str).unique(), dtype=str)
    name = str(column.name)
    is_key = names_subjects(name) or (is_named_like_identifier(name) and len(values) > MANY)
    if is_key or len(values) > min(MAX_CATEGORIES, len(column) / 2):
        return False  # probably an identifier, which the reader should be free to leave out
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool(pd.to_numeric(values, errors="coerce").notna().any())
    return bool(values.str.fullmatch(r"0\d+").any())


def _may_be_keys(column: pd.Series) -> bool:
    """Their text would be shared and saved, if they were named as categories."""
    values = pd.Series(column.dropna().unique()).astype(str)
    is_long = values.str.count(r"\d").median() > 5  # unlike a postcode
    is_like_keys = len(values) > MANY and (is_long or len(column) <= 5 * len(values))
    return is_like_keys or names_keys(str(column.name))


def _holds_true_as_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and bool(column.isin(["True", "False"]).any())


@contextmanager
def _as_it_was() -> Iterator[None]:
    """Put back the global state that training changes."""
    python, numpy, threads = random.getstate(), np.random.get_state(), torch.get_num_threads()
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
