"""The rounds of a job that has a folder: its records, checkpoints, stop signals and model files."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from elmix.core.failures import Stopped
from elmix.core.text import WARNING
from elmix.distributed.session import Session, startup_limit
from elmix.distributed.signals import StopRequest
from elmix.distributed.watchdog import Limit
from elmix.report.conclusion import with_verdict
from elmix.report.site_recorder import SiteRecorder
from elmix.runs.checkpoints import Checkpoint, Checkpoints
from elmix.runs.folder import RANKS, rank_folder
from elmix.runs.model_files import COMMON, save_models
from elmix.runs.records import RoundRecord, Summary
from elmix.runs.summary import write_summary
from elmix.training.identity import Identity
from elmix.training.job import Job
from elmix.training.loop import Training
from elmix.training.rounds import Fitted, run_rounds

if TYPE_CHECKING:
    from elmix.report.recorder import Recorder

log = logging.getLogger(__name__)


class RecordedRounds:
    """Needs every rank until the end."""

    def __init__(
        self,
        job: Job,
        session: Session,
        training: Training,
        checkpoints: Checkpoints,
        identity: Identity,
        stop: StopRequest,
        write_report: Callable[[Path], None],
    ) -> None:
        self.job, self.session, self.training, self.group = job, session, training, session.group
        self._checkpoints, self._identity, self._stop = checkpoints, identity, stop
        self._stall = job.config.timeout.stall
        self._saved = training.round
        self._files = ExitStack()
        self._recorder: Recorder | None = None
        self._own: SiteRecorder | None = None
        self._own_summary: Summary | None = None
        self._write_report = write_report

    def to_the_end(self) -> Fitted | None:
        """Collective. None if the others have finished while this rank was cut off."""
        with self._files:
            if self.group.is_principal:
                from elmix.report.recorder import Recorder  # TensorBoard is slow to import

                job, names, round = self.job, self.training.federation.names, self.training.round
                recorder = Recorder(job.run_dir, job.config, names, round)
                self._recorder = self._files.enter_context(recorder)
            self._open_own_folder()
            fitted = self._train_and_finish()
            if self._own and self._own_summary:
                self._own.show(self._own_summary)
            if self._recorder and fitted and fitted.summary:
                self._recorder.finish(fitted.summary)
        return fitted

    def _open_own_folder(self) -> None:
        """Rank 0's results leave nothing to add for its folder, unless only totals reach it."""
        job, training, rank, keeper = (
            self.job,
            self.training,
            self.group.rank,
            self._checkpoints.keeper,
        )
        names = [site.name for site in training.federation.sites]
        if self.group.size == 1 or not names or (keeper == 0 and not training.sums.totals_only):
            return
        folder = rank_folder(job.run_dir, rank, keeper) if rank else job.run_dir / RANKS / "0"
        start = job.config.rounds if self.session.returning else training.round
        recorder = SiteRecorder(folder, names, start, job.config.rounds, 0 < rank == keeper)
        self._own = self._files.enter_context(recorder)
        for note in training.federation.own_notes if recorder.speaks else []:
            if note.startswith(WARNING):
                log.warning("%s", note.removeprefix(WARNING))

    def _train_and_finish(self) -> Fitted | None:
        fitted = run_rounds(self.training, self._after_round, self._wants_pause)
        self.group.all_gather(None)
        # Drawing the report gives no signs of life.
        self.session.watchdog.limit = startup_limit(self.job.config)
        self._save_models(self.job.run_dir)
        if self._own and (own := self.training.own_summary):
            self._own_summary = with_verdict(own, self.job.config)
            write_summary(self._own.folder, self._own_summary)
            self.group.sent.flush()
            self._write_report(self._own.folder)
        return fitted

    def _after_round(self, record: RoundRecord | None) -> None:
        training, every = self.training, self.job.config.checkpoint.every
        # The first round counts as start-up: it imports and allocates a great deal.
        self.session.watchdog.limit = Limit("timeout.stall", self._stall)
        if self._recorder and record:
            self._recorder.add(record)
        if self._own and training.own_record:
            self._own.add(training.own_record)
        if training.round % every == 0 or training.done or training.paused:
            self._save()
        if training.paused and not training.done:
            self._pause()

    def _wants_pause(self) -> bool:
        return bool(self._stop.signal_number)

    def _pause(self) -> None:
        self._close_files()
        raise self._stopped(max(self.group.all_gather(self._stop.signal_number)))

    def _stopped(self, signal_number: int) -> Stopped:
        message = f"stopped and saved after round {self.training.round}; {self.job.how_to_resume}"
        return Stopped(message, signal_number)

    def _close_files(self) -> None:
        """Before another rank's exit can end this process."""
        self._recorder = self._own = None
        self._files.close()

    def _save(self) -> None:
        training = self.training
        if self._recorder:
            self._recorder.flush()
        principal = training.principal_state() if self.group.is_principal else None
        states = training.agent_states()
        for agent, own in self._identity.sites.items():
            states[agent]["identity"] = own
        self._checkpoints.save(Checkpoint(training.round, states, principal, self._identity.run))
        self._saved = training.round

    def _save_models(self, folder: Path) -> None:
        training, collect = self.training, self.training.mixing.participant.sends_whole_models
        collect = collect and not training.sums.totals_only
        models, common = training.models(), training.common.state()
        if common and self.group.is_principal and not models:
            models = {COMMON: training.agents.flat.template}
        config, federation = self.job.config, training.federation
        save_models(
            folder, config, federation, models, self.group, collect, common, training.intervals
        )
