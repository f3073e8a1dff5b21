"""One `elmix train` command line, and the jobs and folders that it stands for."""

import shlex
from datetime import datetime
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from elmix.commands.compose import Composer, freeze_clock
from elmix.commands.overrides import is_swept, key_of, last_of_swept_keys, literal, readable
from elmix.config.schema import Config
from elmix.distributed.placement import Launch, Placement
from elmix.errors import InputError
from elmix.runs.folder import read_settings
from elmix.training.job import Job, nothing_to_resume

_HYDRAS_OWN_ENDING = "/${now:%Y-%m-%d}/${now:%H-%M-%S}"


class Invocation:
    """`flags` are the command's other arguments, as they would be typed again."""

    def __init__(
        self,
        composer: Composer,
        overrides: list[str],
        flags: list[str],
        placement: Placement | None,
    ) -> None:
        self.composer = composer
        self.overrides = last_of_swept_keys([readable(override) for override in overrides])
        self.flags = flags
        self.placement = placement
        self.sweeps = "-m" in flags
        if self.sweeps or any(map(is_swept, self.overrides)):
            self._tree = composer.compose(self.overrides, RunMode.MULTIRUN)
            self.sweeps |= self._tree.hydra.mode == RunMode.MULTIRUN
        if not self.sweeps:
            self._tree = composer.compose(self.overrides)
            self.sweeps = self._tree.hydra.mode == RunMode.MULTIRUN
        if self._tree.hydra.job.chdir:
            raise InputError("hydra.job.chdir: elmix always works in the folder it was started in")
        # The plugin that runs a sweep's jobs in other processes, if there is one.
        self.launcher: str | None = None
        if self.sweeps and not self._tree.hydra.launcher._target_.endswith(".BasicLauncher"):
            self.launcher = self._tree.hydra.runtime.choices["hydra/launcher"]
            self._check_launcher(self._tree.hydra.launcher)

    def _check_launcher(self, options: DictConfig) -> None:
        if self.placement is not None:
            raise InputError(
                f"hydra/launcher={self.launcher} starts processes of its own, so it cannot run"
                " under torchrun: leave it out, or use `elmix train -m launch.nproc=N`"
            )
        for key in ("nodes", "tasks_per_node"):  # submitit's
            if options.get(key) not in (None, 1):
                raise InputError(
                    f"hydra.launcher.{key}: every task would train the whole job. Leave it at 1"
                    " and set launch.nproc, or use launch/slurm.sh for several machines"
                )

    def tree(self, launch: Launch) -> DictConfig:
        freeze_clock(self._tree, datetime.fromisoformat(launch.started))
        return self._tree

    def swept(self) -> dict[str, str]:
        """The values, as typed, of each key that the command line sweeps."""
        return {key_of(each): each.partition("=")[2] for each in self.overrides if is_swept(each)}

    def setup(self, tree: DictConfig) -> Config:
        """Only the settings that are needed before any job: where, and on what."""
        keys = ("run_dir", "resume", "device", "timeout")
        return Config.parse(self.composer.values(tree, keys))

    def folder(self, tree: DictConfig, launch: Launch) -> Path:
        """Of the run, or of the sweep."""
        setup = self.setup(tree)
        if setup.run_dir == "":
            raise InputError("run_dir: give a folder, or leave the key out")
        if setup.run_dir is not None:
            return Path(setup.run_dir).expanduser()
        output = tree.hydra.sweep if self.sweeps else tree.hydra.run
        as_written = OmegaConf.to_container(output, resolve=False)
        assert isinstance(as_written, dict)
        with self.composer.explained():
            folder = str(output.dir)
        if not str(as_written["dir"]).endswith(_HYDRAS_OWN_ENDING):
            return Path(folder).expanduser()
        if setup.resume:
            raise InputError("resume=true: say which run to continue with run_dir=FOLDER")
        return Path(f"{folder}-{launch.token[:4]}")  # two runs may start within a second

    def single_job(self, launch: Launch) -> Job:
        tree = self.tree(launch)
        folder = self.folder(tree, launch)
        elsewhere = self.placement is not None and not self.placement.one_machine
        if self.setup(tree).resume and read_settings(folder) is None and not elsewhere:
            raise nothing_to_resume(folder)
        return self.job(tree, folder, folder)

    def job(self, tree: DictConfig, run_dir: Path, whole: Path) -> Job:
        """The job of `tree`. `whole` is the folder that a command would name to resume it."""
        saved = read_settings(run_dir) if self.setup(tree).resume else None
        config = self.composer.check(tree, saved).model_copy(update={"run_dir": str(run_dir)})
        return Job(config=config, how_to_resume=self.how_to_resume(whole), in_sweep=self.sweeps)

    def how_to_resume(self, folder: Path) -> str:
        settings = [literal("run_dir", str(folder.absolute())), "resume=true"]
        if self.placement is not None and not self.placement.one_machine:
            return (
                "to continue, start every machine as before; on this one, add:"
                f"\n  {shlex.join(settings)}"
            )
        command = ["elmix", "train"]
        if self.sweeps:
            if self.placement is not None:
                settings.append(f"launch.nproc={self.placement.size}")
            replaced = set(map(key_of, settings))
            kept = [each for each in self.overrides if key_of(each) not in replaced]
            command += [*self.flags, *kept]
        return f"to continue, run:\n  {shlex.join(command + settings)}"
