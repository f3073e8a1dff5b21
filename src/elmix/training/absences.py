"""`min_sites`: the rounds go on while ranks are lost and return."""

import logging
from collections.abc import Collection
from dataclasses import replace

from elmix.core.failures import Stopped
from elmix.core.text import file_stems
from elmix.distributed.follower import Follower
from elmix.distributed.group import Disconnected
from elmix.distributed.leader import Leader
from elmix.distributed.session import startup_limit
from elmix.errors import ElmixError
from elmix.federation.cover import require_other_sites
from elmix.federation.masked import Unprotected
from elmix.runs.checkpoints import CHECKPOINTS
from elmix.runs.model_files import MODELS, copy_model
from elmix.runs.records import Summary
from elmix.training.recorded import RecordedRounds
from elmix.training.rounds import Fitted

log = logging.getLogger(__name__)


class _Finished(Exception):
    """The run has ended well, though the last collective broke on this rank."""


class RoundsWithAbsences(RecordedRounds):
    """After any broken collective, those who remain take up the work where rank 0 stands."""

    @property
    def _members(self) -> Leader | Follower:
        assert self.session.members is not None
        return self.session.members

    def _train_and_finish(self) -> Fitted | None:
        members = self._members
        members.open(self._stall, startup_limit(self.job.config))
        self._stall = members.roster.stall
        cause = "this rank is returning" if self.session.returning else None
        unprotected: str | None = None
        while True:
            try:
                if cause is not None:
                    self._regroup(cause)
                if unprotected:
                    self._stop_short(unprotected)
                fitted = super()._train_and_finish()
                self.group.gather(None)  # rank 0 now knows that all have saved their models
                if isinstance(members, Follower):
                    members.await_end()
                if fitted and fitted.summary:
                    return replace(fitted, summary=self._provide_for_absent_sites(fitted.summary))
                return fitted
            except Disconnected as error:
                cause, unprotected = str(error), None
            except Unprotected as error:  # on every rank, before any of it was sent
                if not self.group.absent:
                    raise
                cause, unprotected = None, f"too little for masks to hide: {error.reason}"
            except _Finished:
                return None

    def _wants_pause(self) -> bool:
        members = self._members
        return super()._wants_pause() or (isinstance(members, Leader) and members.is_awaited)

    def _pause(self) -> None:
        """A signal to rank 0 stops the run. One to another rank only takes that rank out."""
        signals = self.group.all_gather(self._stop.signal_number)
        if signals[0]:
            self._end_all(self._stopped(signals[0]))
        if signals[self.group.rank]:
            raise self._left()
        self._regroup("a pause", [rank for rank, number in enumerate(signals) if number])

    def _save(self) -> None:
        super()._save()
        self._save_models(self.job.run_dir / CHECKPOINTS)  # for a site that does not come back

    def _regroup(self, cause: str, leaving: Collection[int] = ()) -> None:
        members, training = self._members, self.training
        if isinstance(members, Leader):
            before = members.roster.processes
            try:
                members.regroup(training.round, cause, leaving)
            finally:
                self._log_changes(before, leaving)
        elif not members.regroup(gives_up=lambda: self._stop.signal_number):
            if members.has_finished:
                raise _Finished
            if not members.roster.over:
                raise self._left()
            raise ElmixError("the run has finished without this rank")
        training.regroup()
        saved, signal_number = self.group.broadcast((self._saved, self._stop.signal_number))
        present, least = self._sites_present(), self.job.config.min_sites or 0
        is_due = training.done or training.round % self.job.config.checkpoint.every == 0
        if saved != training.round and (is_due or signal_number):
            self._save()
        if signal_number:
            self._end_all(self._stopped(signal_number))
        if present < least:
            self._stop_short(f"fewer sites than min_sites={least}")
        federation = training.federation
        if not training.done and (self.job.config.privacy.strict or not federation.one_table):
            require_other_sites(training.sums, federation.layout)  # now, and not in mid-round

    def _stop_short(self, what_is_left: str) -> None:
        if self.group.broadcast(self._saved) != self.training.round:
            self._save()
        absent = ", ".join(map(self.session.watchdog.describe, sorted(self.group.absent)))
        self._end_all(
            ElmixError(
                f"stopped and saved after round {self.training.round}, because the loss of {absent}"
                f" leaves {what_is_left}; {self.job.how_to_resume}"
            )
        )

    def _end_all(self, error: ElmixError) -> None:
        self._close_files()
        self.session.watchdog.ends_alone = False
        raise error

    def _left(self) -> Stopped:
        who = self.session.watchdog.describe(self.group.rank)
        return Stopped(
            f"{who} has left the run; start it again to rejoin", self._stop.signal_number
        )

    def _sites_present(self) -> int:
        counts = self.training.federation.layout.counts
        return sum(counts[rank] for rank in self._members.roster.present)

    def _log_changes(self, before: list[str | None], leaving: Collection[int]) -> None:
        sites = f"{self._sites_present()} of {len(self.training.federation.names)} sites remain"
        for rank, (old, new) in enumerate(zip(before, self._members.roster.processes, strict=True)):
            who, round = self.session.watchdog.describe(rank), self.training.round
            if old and new != old:
                how = "has left" if rank in leaving else "is lost"
                log.warning("%s %s after round %d; %s", who, how, round, sites)
            if new and new != old:
                log.warning("%s rejoins after round %d", who, round)

    def _provide_for_absent_sites(self, summary: Summary) -> Summary:
        """Give each the model of its last checkpoint, if this folder has it, and say so."""
        federation, run_dir = self.training.federation, self.job.run_dir
        stems, hosted = file_stems(federation.names), self.session.watchdog.sites
        warnings = []
        for name in (name for rank in sorted(self.group.absent) for name in hosted[rank]):
            file = f"{MODELS}/{stems[name]}.safetensors"
            if (last := run_dir / CHECKPOINTS / file).is_file():
                copy_model(last, run_dir / file)
                outcome = "its model is that of its last checkpoint"
            else:
                outcome = (
                    f"has no model here; any that it saved is in its own {CHECKPOINTS}/{MODELS}"
                )
            warnings.append(
                f'Site "{name}" was absent at the end, and {outcome}. Such a model is unfinished'
                " and untested, and the errors and the verdict leave the site out. To complete it,"
                " start all sites again with resume=true."
            )
        return replace(summary, warnings=warnings + summary.warnings)
