"""Sweeps. Hydra's sweeper chooses the jobs; each job returns its held-out loss to it."""

import logging
import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from elmix.commands.invocation import Invocation
from elmix.commands.ledger import Entry, Ledger
from elmix.commands.overrides import is_swept, key_of, literal, value_of
from elmix.core.failures import DIVERGED, STOPPED, Failure, Reported
from elmix.core.logs import log_to_standard_error
from elmix.distributed.placement import Launch
from elmix.errors import Diverged, ElmixError, InputError
from elmix.runs.folder import LOCK, STATUS, Status, in_use, signs_of_a_run, try_lock
from elmix.training.job import Job, nothing_to_resume

log = logging.getLogger(__name__)

_NOTES = ".jobs-"
_RECORD = "multirun.yaml"
# elmix logs to standard error and saves its own config.yaml.
_QUIET_HYDRA = ["hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null"]


@dataclass(frozen=True)
class Choice:
    """What the sweeper decided about one job."""

    overrides: list[str]
    subfolder: str


class _Abort(BaseException):
    """Carries an error past Hydra, which would catch an Exception and start the next job."""


def job_of(invocation: Invocation, choice: Choice, folder: Path) -> Job:
    fixed = [override for override in invocation.overrides if not is_swept(override)]
    tree = invocation.composer.compose(fixed + choice.overrides)
    return invocation.job(tree, folder / choice.subfolder, folder)


def require_own_choice(choice: Choice, invocation: Invocation, launch: Launch) -> None:
    """Text can name code to run, so take from another rank only numbers and what we list too."""
    parser = OverridesParser.create(invocation.composer)
    in_yaml = invocation.tree(launch).hydra.sweeper.get("params") or {}
    params = [f"{key}={values}" for key, values in in_yaml.items()]
    listed = set()
    for own in parser.parse_overrides([*invocation.overrides, *params]):
        if own.is_discrete_sweep():
            listed |= {(own.key_or_group, value) for value in own.sweep_string_iterator()}
        elif not own.is_sweep_override():
            listed.add((own.key_or_group, own.get_value_element_as_str()))
    for given in parser.parse_overrides(choice.overrides):
        is_listed = (given.key_or_group, given.get_value_element_as_str()) in listed
        if not (is_listed or isinstance(given.value(), int | float)):
            raise InputError(f"rank 0 sweeps over {given.input_line}, and this rank does not")
    if Path(choice.subfolder).is_absolute() or ".." in Path(choice.subfolder).parts:
        raise InputError(f'hydra.sweep.subdir: "{choice.subfolder}" lies outside the sweep')


def run_sweep(invocation: Invocation, launch: Launch, run: Callable[[Job, Choice], None]) -> None:
    first = invocation.tree(launch)
    for key in {"run_dir", "resume"}.intersection(invocation.swept()):
        raise InputError(f"{key} cannot be swept: each job gets a folder inside run_dir")
    folder = invocation.folder(first, launch)
    resume = invocation.setup(first).resume
    tree = invocation.composer.compose(
        [
            *_QUIET_HYDRA,
            *invocation.overrides,
            "hydra.mode=MULTIRUN",
            literal("hydra.sweep.dir", str(folder)),
            *_seeded_sampler(first),
        ],
        RunMode.MULTIRUN,
    )
    tunes = "direction" in tree.hydra.sweeper
    with (
        _claim(folder, launch, resume),
        TemporaryDirectory(prefix=_NOTES, dir=folder, ignore_cleanup_errors=True) as notes,
    ):
        ledger = Ledger(Path(notes).absolute())
        try:
            _Jobs(invocation, folder, run, tunes, ledger).sweep(tree)
        except Exception as error:
            jobs = ledger.entries()
            # Under torchrun the error may be a mere symptom, and the ranks may be started again.
            is_final = invocation.placement is None and Failure.of(error).code not in STOPPED
            if is_final and not all(job.failure for job in jobs):
                with suppress(ElmixError):  # such as the full disk that ended the sweep
                    _compare(jobs, folder)
            if invocation.launcher and isinstance(error, ElmixError):
                _raise_first_error(jobs)
            raise
        if jobs := ledger.entries():
            _compare(jobs, folder)
    log.info("sweep: %s", folder)
    diverged = [job.settings for job in jobs if job.failure and job.failure.code == DIVERGED]
    # To a tuner, a value that diverges is an answer.
    if diverged and (not tunes or len(diverged) == len(jobs)):
        raise Diverged(f"{len(diverged)} of {len(jobs)} jobs diverged: " + ", ".join(diverged))


def _compare(jobs: list[Entry], folder: Path) -> None:
    from elmix.report.sweep import JobResult, compare_jobs  # it imports torch

    def result(job: Entry) -> JobResult:
        values = {key_of(each): value_of(each) for each in job.overrides}
        if job.failure is None:
            return JobResult.read(folder, job.subfolder, values)
        cause = job.failure.message.partition("\n")[0] or "its ranks have said why"
        problem = "diverged" if job.failure.code == DIVERGED else f"failed: {cause}"
        return JobResult(job.subfolder, values, problem)

    compare_jobs(list(map(result, jobs)), folder)


def _raise_first_error(jobs: list[Entry]) -> None:
    """Of the jobs that ran in other processes, with the exit code that it had there."""
    for job in jobs:
        if (failure := job.failure) and failure.code != DIVERGED:
            cause = failure.message or "its ranks failed"
            replace(failure, message=f"job {job.settings}: {cause}").show()
            raise Reported(failure.code) from None


@dataclass(frozen=True)
class _Jobs:
    """A launcher such as joblib gives each job a copy of this, so results go in the ledger."""

    invocation: Invocation
    folder: Path
    run: Callable[[Job, Choice], None]
    tunes: bool
    ledger: Ledger

    def sweep(self, tree: DictConfig) -> None:
        composer = self.invocation.composer
        composer.check_job = self._check
        context = composer.sweep_context(tree)
        try:
            with composer.explained():
                context.callbacks.on_multirun_start(config=tree, config_name=composer.config_name)
                sweeper = Plugins.instance().instantiate_sweeper(
                    config=tree, hydra_context=context, task_function=self._task
                )
                sweeper.sweep(arguments=_task_overrides(tree.hydra))
                context.callbacks.on_multirun_end(config=tree, config_name=composer.config_name)
        except _Abort as abort:
            raise abort.args[0] from abort.args[0].__cause__

    def _check(self, tree: DictConfig) -> None:
        """Hydra composes every job of a grid before it starts the first."""
        if not self.invocation.setup(tree).resume:
            self.invocation.composer.check(tree)

    def _task(self, _: DictConfig) -> float:
        log_to_standard_error()  # this may be a new process
        hydra = HydraConfig.get()
        fixed = {key_of(each) for each in self.invocation.overrides if not is_swept(each)}
        chosen = [each for each in _task_overrides(hydra) if key_of(each) not in fixed]
        chosen = [each for each in chosen if not each.startswith("~")]  # composing adds these
        try:
            return self._run_one(hydra.job.num, Choice(chosen, str(hydra.sweep.subdir)))
        except Exception as error:
            failure = Failure.of(error)
            with suppress(ElmixError):  # a full disk must not hide the job's own error
                self.ledger.fail(hydra.job.num, failure)
            if failure.code == DIVERGED:
                failure.show()
                return math.inf
            if self.invocation.launcher is None:
                raise _Abort(error) from None
            raise ElmixError(failure.message) from None  # the error itself may not pickle

    def _run_one(self, number: int, choice: Choice) -> float:
        self.ledger.start(number, choice.subfolder, choice.overrides)
        log.info("job %s: %s", number, " ".join(choice.overrides))
        job = job_of(self.invocation, choice, self.folder)
        if self.tunes and job.config.privacy.epsilon is not None:
            raise InputError(
                "privacy.epsilon cannot go with a sweeper that tunes, because its choices would"
                " follow scores that have no noise: list the values instead"
            )
        self.run(job, choice)
        loss = job.heldout_loss()
        if loss is None and self.tunes:
            raise InputError("this job has no held-out loss to tune: give it held-out rows")
        return math.nan if loss is None else loss


def _task_overrides(hydra: HydraConf) -> list[str]:
    overrides = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    assert isinstance(overrides, list)
    return overrides


def _seeded_sampler(tree: DictConfig) -> list[str]:
    """A restarted sweep must propose the same trials again, to find them finished."""
    sampler = tree.hydra.sweeper.get("sampler") or {}
    return ["hydra.sweeper.sampler.seed=0"] if "seed" in sampler and sampler["seed"] is None else []


@contextmanager
def _claim(folder: Path, launch: Launch, resume: bool) -> Iterator[None]:
    """Hold the sweep's folder. One that no job has written in is removed again."""
    status = Status.read(folder)
    if signs_of_a_run(folder):
        raise InputError(f"run_dir: {folder} holds a single run; choose another for the sweep")
    if resume and not folder.is_dir():
        raise nothing_to_resume(folder)
    is_used = status is not None or (folder / _RECORD).exists()
    if is_used and not resume and (status is None or status.launch != launch.token):
        raise InputError(
            f"run_dir: {folder} already holds a sweep; add resume=true to continue it, or choose"
            " another folder"
        )
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    there_before = set() if made else set(folder.iterdir())
    with try_lock(folder) as is_ours:
        if not is_ours:
            raise in_use(folder)
        Status(launch.token).write(folder)
        for notes in folder.glob(f"{_NOTES}*"):  # of an attempt that was killed
            shutil.rmtree(notes, ignore_errors=True)
        try:
            yield
        except BaseException:
            _tidy(folder, there_before, made)
            raise


def _tidy(folder: Path, there_before: set[Path], made: list[Path]) -> None:
    new = set(folder.iterdir()) - there_before
    for path in new:
        if path.is_dir() and not any(inner.is_file() for inner in path.rglob("*")):
            shutil.rmtree(path)
    if not any(path.is_dir() for path in new):
        for path in new.intersection(folder / name for name in (_RECORD, STATUS, LOCK)):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            for path in made:
                path.rmdir()
