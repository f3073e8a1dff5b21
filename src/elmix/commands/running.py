"""The three ways a job runs: in this process, in ranks that we start, or as one of those ranks.

Whatever imports torch is imported only once the settings have been checked.
"""

import ctypes
import logging
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

from elmix.config import built_in
from elmix.config.components import name_of, options_of
from elmix.config.schema import Config
from elmix.config.tables import TableOptions
from elmix.core.cell_errors import CellError
from elmix.core.cores import share_cores
from elmix.core.failures import WITHHELD, Failure, Reported, Stopped
from elmix.distributed.placement import Launch, Placement, can_abort
from elmix.distributed.signals import StopRequest
from elmix.errors import ElmixError, InputError
from elmix.training.job import Job

if TYPE_CHECKING:
    from elmix.commands.invocation import Invocation

log = logging.getLogger(__name__)

_PATIENCE_WITH_BAD_NEWS = 30.0  # seconds


def run_here(invocation: "Invocation") -> None:
    launch, stop = Launch.new(), StopRequest()
    if not invocation.sweeps:
        _run_single(invocation.single_job(launch), launch, stop)
        return
    from elmix.commands.sweep import run_sweep

    # Jobs in other processes would never hear of a signal that this one only took note of.
    with nullcontext() if invocation.launcher else stop.listening():
        run_sweep(invocation, launch, lambda job, _: _run_single(job, launch, stop))


def _run_single(job: Job, launch: Launch, stop: StopRequest) -> None:
    job.check_folder(launch.token)
    if job.finished_earlier(launch.token):
        log.info("%s has already finished", job.run_dir)
        return
    if job.config.launch.nproc > 1 or job.config.launch.max_restarts > 0:
        _start_ranks(job, launch, stop)
        return
    _heed(stop, job)
    from elmix.distributed.session import lone_session
    from elmix.training.run import run_job

    with lone_session(job.config, launch) as session:
        run_job(job, session, stop)


def _heed(stop: StopRequest, job: Job) -> None:
    """Between the jobs of a sweep there is nothing to save."""
    if stop.signal_number:
        raise Stopped(f"stopped; {job.how_to_resume}", stop.signal_number)


def _start_ranks(job: Job, launch: Launch, stop: StopRequest) -> None:
    ranks, agents = job.config.launch.nproc, job.config.agents
    # How many sites other data has is known only once the ranks have read it.
    hosts = ranks - job.config.dedicated_principal
    if name_of(job.config.data) in built_in.DATA and hosts > (agents or hosts):
        raise InputError(
            f"launch.nproc: there are more ranks ({ranks}) than agents ({agents}), and each rank"
            " but a dedicated principal must host at least one"
        )
    _check_system(job.config, ranks)
    _check_files(job.config)
    _quieten_torch()
    from elmix.distributed.launcher import launch_ranks

    _heed(stop, job)
    if ranks == 1:  # a lone rank, started only to be restarted, hosts them all
        job = job.with_agents(agents)
    with tempfile.NamedTemporaryFile(
        "w", prefix="elmix-", suffix=".json", encoding="utf-8"
    ) as file:
        file.write(job.model_dump_json())
        file.flush()
        try:
            launch_ranks(["-m", "elmix.train", "--job", file.name], job.config, launch)
        except Stopped as error:
            if job.in_sweep or job.saved_config():
                raise Stopped(f"stopped; {job.how_to_resume}", error.signal_number) from None
            raise


def run_as_rank(placement: Placement, read_command_line: Callable[[], "Invocation | Job"]) -> None:
    launcher = os.getppid() if placement.scratch else None
    stop = StopRequest(speaks=placement.local_rank == 0, launcher=launcher)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # until there is something to save
    placement.register_process()
    share_cores(placement.local_size)
    _quieten_torch()
    is_private = False
    try:
        work = read_command_line()
        setup = _check(work)
        is_private = setup.privacy.epsilon is not None
        _check_system(setup, placement.size)
        # Once a machine, unless the launcher did. A dedicated principal opens no file.
        first = int(setup.dedicated_principal and placement.rank == placement.local_rank)
        if placement.local_rank == first and not isinstance(work, Job):
            _check_files(setup)
    except ElmixError as error:
        placement.show_once(Failure.of(error))
        if not placement.one_machine:
            _tell_other_machines(placement, InputError(WITHHELD) if is_private else error)
        raise Reported(Failure.of(error).code) from None
    try:
        _work_with_others(work, setup, placement, stop)
    except Exception as error:  # before the ranks have met; after that, the watchdog speaks
        placement.show_once(Failure.of(error))
        raise Reported(Failure.of(error).code) from None


def _check(work: "Invocation | Job") -> Config:
    if isinstance(work, Job):
        return work.config
    launch = Launch.new()  # a stand-in, until the ranks have agreed on one
    return work.setup(work.tree(launch)) if work.sweeps else work.single_job(launch).config


def _check_system(config: Config, ranks: int) -> None:
    if config.min_sites is not None and ranks > 1 and not can_abort():
        raise InputError(
            "min_sites: on this system the ranks would wait for ever for a lost site, as only"
            " gloo's TCP transport on Linux can break off a collective; run on Linux, or give"
            " min_sites=null and resume the run after a loss"
        )


def _check_files(config: Config) -> None:
    """Against the schema, before this machine connects to any other."""
    if name_of(config.data) == "table" and config.data["schema"] is not None:
        from elmix.tables.agreed.checking import check_before_connecting

        check_before_connecting(cast(TableOptions, options_of("data", config.data)))


def _work_with_others(
    work: "Invocation | Job", setup: Config, placement: Placement, stop: StopRequest
) -> None:
    from elmix.distributed.session import rank_session
    from elmix.training.run import run_job

    with rank_session(placement, setup) as session:
        if isinstance(work, Job):
            run_job(work, session, stop)
            return
        from elmix.commands.sweep_on_ranks import require_same_sweep, run_shared_sweep

        if not session.returning:
            require_same_sweep(work, session.group)
        elif work.sweeps:
            raise InputError("cannot rejoin the run with --multirun: start this rank as before")
        if work.sweeps:
            with stop.listening():
                run_shared_sweep(work, session, stop)
        else:
            run_job(work.single_job(session.launch), session, stop)


def _tell_other_machines(placement: Placement, error: ElmixError) -> None:
    """They would otherwise wait for this one until timeout.startup."""
    from elmix.distributed.session import rank_session

    setup = Config.parse({"timeout": {"startup": _PATIENCE_WITH_BAD_NEWS}})
    with suppress(ElmixError, RuntimeError), rank_session(placement, setup):
        raise InputError(error.without_cells) if isinstance(error, CellError) else error


def _quieten_torch() -> None:
    # Its C++ side warns of every broken connection, with a stack trace. We name the cause instead.
    if "TORCH_CPP_LOG_LEVEL" in os.environ:
        return
    os.environ["TORCH_CPP_LOG_LEVEL"] = "ERROR"
    if torch := sys.modules.get("torch"):  # it has read that already, and has no setter
        for library in map(str, Path(torch.__path__[0], "lib").glob("libc10.*")):
            with suppress(OSError, ValueError):
                ctypes.c_int.in_dll(ctypes.CDLL(library), "FLAGS_caffe2_log_level").value = 2
