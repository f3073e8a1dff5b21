"""A sweep under torchrun: rank 0 runs the sweeper, and tells the others each job."""

from contextlib import suppress
from dataclasses import astuple

from elmix.commands.invocation import Invocation
from elmix.commands.sweep import Choice, job_of, require_own_choice, run_sweep
from elmix.distributed.group import Group
from elmix.distributed.session import Session
from elmix.distributed.signals import StopRequest
from elmix.errors import Diverged, InputError
from elmix.training.job import Job
from elmix.training.run import run_job
from elmix.training.startup import require_same_settings


def require_same_sweep(invocation: Invocation, group: Group) -> None:
    swept = invocation.swept()
    if "device" in swept:
        raise InputError("device cannot be swept under torchrun: use `elmix train -m`")
    require_same_settings({"--multirun": "on" if invocation.sweeps else "off", **swept}, group)


def run_shared_sweep(invocation: Invocation, session: Session, stop: StopRequest) -> None:
    group, launch = session.group, session.launch

    def lead(job: Job, choice: Choice) -> None:
        if job.config.min_sites is not None:
            raise InputError(
                "min_sites: a sweep under torchrun needs all its ranks for every job; use"
                " `elmix train -m launch.nproc=N`, or leave the key out"
            )
        _refuse_epsilon(job)
        group.broadcast(astuple(choice))
        run_job(job, session, stop)

    if group.is_principal:
        run_sweep(invocation, launch, lead)
        group.broadcast(None)
        return
    folder = invocation.folder(invocation.tree(launch), launch)
    while (message := group.broadcast(None)) is not None:
        choice = Choice(*message)
        require_own_choice(choice, invocation, launch)
        _refuse_epsilon(job := job_of(invocation, choice, folder))
        with suppress(Diverged):  # rank 0 reports it
            run_job(job, session, stop)


def _refuse_epsilon(job: Job) -> None:
    if job.config.privacy.epsilon is not None:
        raise InputError(
            "privacy.epsilon cannot go with a sweep under torchrun, where rank 0 chooses each job's"
            " settings for all: start each run by itself, or use -m launch.nproc=N"
        )
