"""One run from start to finish: the folder, resuming or rejoining, the rounds and the results."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

from elmix.core.serialization import Tree
from elmix.core.threads import threads_for
from elmix.distributed.session import Session, startup_limit
from elmix.distributed.signals import StopRequest
from elmix.errors import InputError
from elmix.runs.checkpoints import Checkpoints
from elmix.runs.folder import (
    SENT,
    Status,
    rank_folder,
    remove_partial_files,
    try_lock,
    write_settings,
)
from elmix.runs.lock import lock_folder
from elmix.runs.start import Start, remove_starts
from elmix.tables.read.in_memory import GivenTables
from elmix.training.absences import RoundsWithAbsences
from elmix.training.identity import Identity
from elmix.training.job import Job
from elmix.training.loop import Training
from elmix.training.recorded import RecordedRounds
from elmix.training.rounds import Fitted
from elmix.training.startup import agree, restore, restore_own, say_if_plain

log = logging.getLogger(__name__)


@threads_for(sites=0)
def run_job(
    job: Job, session: Session, stop: StopRequest, tables: GivenTables | None = None
) -> Fitted | None:
    """Collective. None if there was nothing left for this rank to finish."""
    group, token = session.group, session.launch.token
    group.sent.begin(job.run_dir, job.config.privacy.totals_only)
    session.watchdog.limit, session.watchdog.sites = startup_limit(job.config), {}
    # The others are long past their start-up, so a rank that returns replays its own.
    start = Start.read(job.run_dir, group, session.attempt) if session.returning else None
    received: list[Tree] = []
    with ExitStack() as start_up:
        if start:
            start_up.enter_context(group.replaying(start.received))
        elif job.config.min_sites is not None and not group.is_principal:
            received = start_up.enter_context(group.recording())
        job = agree(job, session)
        job.check_folder(token)
        if group.broadcast(job.finished_earlier(token)):
            log.info("%s has already finished", job.run_dir)
            return None
        if job.config.privacy.epsilon is not None:
            from elmix.training.private.run import run_private_job  # pandas is slow to import

            return run_private_job(job, session, tables or GivenTables(), _write_report)
        say_if_plain(job, group)
        training = _set_up(job, session, tables)
        identity = training.identity()

    folder = (
        _reenter_folder(job, training, identity, start)
        if start
        else _enter_folder(job, session, training, identity, received)
    )
    with stop.listening(), folder as checkpoints:
        may_lose_ranks = job.config.min_sites is not None and group.size > 1
        kind = RoundsWithAbsences if may_lose_ranks else RecordedRounds
        fitted = kind(
            job, session, training, checkpoints, identity, stop, _write_report
        ).to_the_end()
        summary = fitted.summary if fitted else None
        if summary:
            _write_report(job.run_dir)
        if not may_lose_ranks:
            group.all_gather(None)
        loss = summary.heldout_loss if summary else None
        if checkpoints.keeper == group.rank:
            remove_starts(job.run_dir)
            Status(token, finished=True, heldout_loss=loss).write(job.run_dir)
    return fitted


def _set_up(job: Job, session: Session, tables: GivenTables | None) -> Training:
    training, least = Training(job.config, session.group, tables=tables), job.config.min_sites
    names, layout = training.federation.names, training.federation.layout
    session.watchdog.sites = dict(enumerate(layout.share_out(names)))
    if not session.returning:
        session.group.sent.note("sites", layout.share_out(names))
        session.group.sent.note("one table", training.federation.one_table)
    if least is not None and least > len(names):
        raise InputError(f"min_sites: the run has only {len(names)} sites, so give at most that")
    return training


@contextmanager
def _enter_folder(
    job: Job, session: Session, training: Training, identity: Identity, received: list[Tree]
) -> Iterator[Checkpoints]:
    """Collective: lock the folder, and resume what it holds."""
    config, run_dir, group, token = job.config, job.run_dir, session.group, session.launch.token
    is_first_here = session.placement is not None and session.placement.local_rank == 0
    with lock_folder(run_dir, group, is_first_here) as keeper:
        job.check_folder(token)  # another run may have come and gone while the data loaded
        checkpoints = Checkpoints(run_dir, group, keeper, config.checkpoint.keep)
        restore(training, checkpoints, identity, run_dir)
        group.sent.settle(rank_folder(run_dir, group.rank, keeper) / SENT)
        if keeper == group.rank:
            if (saved := job.saved_config()) and (old := saved.agent.lr) != config.agent.lr:
                log.warning("agent.lr was %g, and is %g from here on", old, config.agent.lr)
            remove_partial_files(run_dir)
            Status(token).write(run_dir)
            write_settings(run_dir, config.model_dump(mode="json") | {"resume": False})
        checkpoints.discard_after(training.round)
        if received:
            start = Start(received, identity.all, keeper, checkpoints.attempt)
            start.write(run_dir, group, session.attempt)
            received.clear()  # it holds a copy of the model
        if config.min_sites is not None:
            group.all_gather(None)  # only now could every rank return
        yield checkpoints


@contextmanager
def _reenter_folder(
    job: Job, training: Training, identity: Identity, start: Start
) -> Iterator[Checkpoints]:
    group, keep = training.group, job.config.checkpoint.keep
    start.received.clear()
    # If the lock is taken, it is by a predecessor, and only one of the two will stay.
    with try_lock(job.run_dir) if start.keeper == group.rank else nullcontext():
        checkpoints = Checkpoints(job.run_dir, group, start.keeper, keep, start.attempt)
        restore_own(training, checkpoints, start.identity, identity)
        group.sent.settle(rank_folder(job.run_dir, group.rank, start.keeper) / SENT)
        yield checkpoints


def _write_report(run_dir: Path) -> None:
    try:
        from elmix.report.page import write_report

        write_report(run_dir)
    except Exception as error:  # the results are saved, so this is no reason to fail the run
        log.warning("no report was written (%s); `elmix report` tries again", error)
