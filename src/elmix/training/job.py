"""One run from start to finish: the folder, resuming, the rounds, checkpoints and results."""

import logging
import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from elmix.core.failures import Stopped
from elmix.distributed.group import Group
from elmix.distributed.session import Session, startup_limit
from elmix.distributed.signals import StopRequest
from elmix.distributed.watchdog import Limit
from elmix.errors import InputError
from elmix.runs.checkpoints import Checkpoint, Checkpoints
from elmix.runs.folder import Status, remove_partial_files, write_settings
from elmix.runs.lock import lock_folder
from elmix.runs.model_files import save_models
from elmix.runs.settings import differences, shared_settings
from elmix.training.loop import Training
from elmix.training.plan import Plan, nothing_to_resume

log = logging.getLogger(__name__)


def run_job(plan: Plan, session: Session, stop: StopRequest) -> float | None:
    """Collective. Returns the held-out loss on rank 0."""
    group, watchdog, token = session.group, session.watchdog, session.launch.token
    watchdog.limit, watchdog.sites = startup_limit(plan.config), {}
    plan = _agree(plan, session)
    config, run_dir = plan.config, plan.run_dir
    plan.check_folder(token)
    finished = plan.finished_earlier(token)
    if group.broadcast(finished is not None):
        log.info("%s has already finished", run_dir)
        return finished.heldout_loss if finished else None

    training = Training(config, group)
    names, layout = training.federation.names, training.federation.layout
    watchdog.sites = {rank: [names[i] for i in layout.hosted(rank)] for rank in range(group.size)}
    identity = training.identity()

    with lock_folder(run_dir, group) as keeper, stop.listening():
        plan.check_folder(token)  # another run may have come and gone while the data loaded
        checkpoints = Checkpoints(run_dir, group, keeper, config.checkpoint.keep)
        _restore(training, checkpoints, identity, run_dir)
        if keeper == group.rank:
            remove_partial_files(run_dir)
            Status(token).write(run_dir)
            write_settings(run_dir, config.model_dump(mode="json") | {"resume": False})
        checkpoints.discard_after(training.round)
        loss = _Run(plan, session, training, checkpoints, identity).to_the_end(stop)
        group.all_gather(None)
        if keeper == group.rank:
            Status(token, finished=True, heldout_loss=loss).write(run_dir)
    return loss


@dataclass(frozen=True)
class _Run:
    plan: Plan
    session: Session
    training: Training
    checkpoints: Checkpoints
    identity: dict[str, str]

    def to_the_end(self, stop: StopRequest) -> float | None:
        config, run_dir = self.plan.config, self.plan.run_dir
        training, group, watchdog = self.training, self.session.group, self.session.watchdog
        with ExitStack() as files:
            recorder = None
            if group.is_principal:
                from elmix.report.recorder import Recorder  # TensorBoard is slow to import

                names = training.federation.names
                recorder = files.enter_context(Recorder(run_dir, config, names, training.round))
            while not training.done:
                record = training.step(pause=lambda: bool(stop.signal_number))
                # The first round counts as start-up: it imports and allocates a great deal.
                watchdog.limit = Limit("timeout.stall", config.timeout.stall)
                if recorder and record:
                    recorder.add(record)
                is_due = training.round % config.checkpoint.every == 0
                if is_due or training.done or training.paused:
                    if recorder:
                        recorder.flush()
                    self._save()
                if training.paused and not training.done:
                    files.close()
                    raise self._stopped(stop)
            summary = training.finish()
            group.all_gather(None)
            watchdog.limit = startup_limit(config)  # drawing the report gives no signs of life
            collect = training.mixing.participant.sends_whole_models
            save_models(run_dir, config, training.federation, training.models(), group, collect)
            if not (recorder and summary):
                return None
            recorder.finish(summary)
        _write_report(run_dir)
        return summary.heldout_loss

    def _save(self) -> None:
        training = self.training
        principal = training.principal_state() if training.group.is_principal else None
        states = training.agent_states()
        self.checkpoints.save(Checkpoint(training.round, states, principal, self.identity))

    def _stopped(self, stop: StopRequest) -> Stopped:
        return Stopped(
            f"stopped and saved after round {self.training.round}; {self.plan.how_to_resume}",
            max(self.session.group.all_gather(stop.signal_number)),
        )


def _write_report(run_dir: Path) -> None:
    try:
        from elmix.report.page import write_report

        write_report(run_dir)
    except Exception as error:  # the results are saved, so this is no reason to fail the run
        log.warning("no report was written (%s); `elmix report` tries again", error)


def _agree(plan: Plan, session: Session) -> Plan:
    """The plan with what the ranks decide together, once they are known to want the same run."""
    group, placement = session.group, session.placement
    saved = plan.saved_config()
    resumes = any(group.all_gather(plan.config.resume))
    saved_agents = group.all_gather(saved.agents if saved else None)
    if resumes and not plan.in_sweep and not any(saved_agents):
        raise nothing_to_resume(plan.run_dir)
    usual = group.size if placement else None
    agents = plan.config.agents or next(filter(None, saved_agents), usual)
    plan = plan.with_settings(resume=resumes).with_agents(agents)
    if placement is not None:
        # So that `elmix train run_dir=... resume=true` starts as many ranks again.
        ranks = group.size if placement.one_machine else 1
        plan = plan.with_settings(launch=plan.config.launch.model_copy(update={"nproc": ranks}))
    require_same_settings(shared_settings(plan.config), group)
    return plan


def require_same_settings(settings: dict[str, str], group: Group) -> None:
    first = group.broadcast(settings)
    for key, theirs, ours in differences(first, settings):
        raise InputError(
            f"{key} is {theirs} on rank 0 but {ours} on rank {group.rank}: give every rank the"
            " same training settings"
        )


def _restore(
    training: Training, checkpoints: Checkpoints, identity: dict[str, str], run_dir: Path
) -> None:
    if (newest := checkpoints.newest()) is None:
        return
    checkpoint = checkpoints.load(*newest, training.federation.layout)
    if changes := differences(checkpoint.identity, identity):
        raise InputError(
            f"cannot resume {run_dir} with other data or another model: {_describe(changes)}."
            " Put back what the run had, or start a new run in another run_dir"
        )
    if training.config.rounds < checkpoint.round:
        raise InputError(
            f"rounds: the run has already done {checkpoint.round}, so give at least that many"
        )
    training.restore(checkpoint.round, checkpoint.agents, checkpoint.principal)
    log.info("resuming after round %d", checkpoint.round)


def _describe(changes: list[tuple[str, str, str]], most: int = 5) -> str:
    """Counts and shapes first: scaling is shared, so one site's new rows change every hash."""
    visible, hidden = [], []
    for what, *values in changes:
        before, now = (re.sub(r" ?\b[0-9a-f]{16}\b", "", value) for value in values)
        if "unset" in (before, now):
            visible.append(f"{what}: {'new' if before == 'unset' else 'gone'}")
        elif before != now:
            visible.append(f"{what}: was {before}, is now {now}")
        else:
            hidden.append(f"{what}: changed")
    more = f"; and {len(changes) - most} more" if len(changes) > most else ""
    return "; ".join((visible + hidden)[:most]) + more
