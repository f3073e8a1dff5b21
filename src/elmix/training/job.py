"""What one job is to do and where, and what its folder says about that. No torch is needed."""

from pathlib import Path
from typing import Any

from elmix.config.schema import DEFAULT_AGENTS, Config
from elmix.config.section import Section
from elmix.errors import InputError
from elmix.runs.folder import Status, read_settings, signs_of_a_run
from elmix.runs.settings import differences, lasting_settings


class Job(Section):
    config: Config  # with its run_dir set
    how_to_resume: str  # a sentence that ends in the command
    in_sweep: bool = False  # then `resume` also starts a job that never began

    @property
    def run_dir(self) -> Path:
        assert self.config.run_dir is not None
        return Path(self.config.run_dir)

    def with_settings(self, **settings: Any) -> "Job":
        return self.model_copy(update={"config": self.config.model_copy(update=settings)})

    def with_agents(self, agents: int | None) -> "Job":
        return self.with_settings(agents=agents or DEFAULT_AGENTS)

    def saved_config(self) -> Config | None:
        settings = read_settings(self.run_dir)
        return None if settings is None else Config.parse(settings)

    def check_folder(self, launch: str) -> None:
        """Refuse to overwrite another run, or to continue one with other settings."""
        if not (found := signs_of_a_run(self.run_dir)):
            return
        status = Status.read(self.run_dir)
        if not self.config.resume and (status is None or status.launch != launch):
            raise InputError(
                f"run_dir: {self.run_dir} already holds a run (it has {found[0]}); add resume=true"
                " to continue it, or choose another folder"
            )
        if (saved := self.saved_config()) is None:
            return
        now = self.with_agents(self.config.agents or saved.agents).config
        changes = differences(lasting_settings(saved), lasting_settings(now))
        if status and status.finished and now.rounds > saved.rounds:  # a further stage of training
            changes = [change for change in changes if change[0] != "agent.lr"]
        if changes:
            listed = "; ".join(f"{key} was {old} and is now {new}" for key, old, new in changes)
            raise InputError(
                f"cannot resume {self.run_dir} with other settings: {listed}. Leave them as they"
                " were, or start a new run in another run_dir, where"
                f" init_from={self.run_dir} goes on from this one's finished models"
            )

    def finished_earlier(self, launch: str) -> bool:
        """Whether a restart, or a resumed sweep, need not do this job again."""
        status, saved = Status.read(self.run_dir), self.saved_config()
        if status is None or saved is None or not status.finished:
            return False
        is_repeat = self.in_sweep or status.launch == launch
        is_checked = saved.leave_site_out or not self.config.leave_site_out
        return is_repeat and saved.rounds == self.config.rounds and is_checked

    def heldout_loss(self) -> float | None:
        """Of the finished job, in rank 0's folder. A sweeper compares jobs by it."""
        status = Status.read(self.run_dir)
        return status.heldout_loss if status else None


def nothing_to_resume(run_dir: Path) -> InputError:
    return InputError(
        f"resume=true, but {run_dir} holds no run: check run_dir, or leave out resume to start one"
    )
