"""A private run that has a folder: its lock, its progress, and the files that it leaves."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from pathlib import Path

from elmix.core.text import file_stems
from elmix.distributed.session import Session, startup_limit
from elmix.distributed.watchdog import Limit
from elmix.private.learning import STEPS
from elmix.report.console import print_results, progress
from elmix.runs.folder import SENT, Status, rank_folder, remove_partial_files, write_settings
from elmix.runs.lock import lock_folder
from elmix.runs.model_files import COMMON_FILE, MODELS, save_state
from elmix.runs.summary import SUMMARY, write_summary
from elmix.tables.read.in_memory import GivenTables
from elmix.training.job import Job
from elmix.training.private.phases import PrivateRun
from elmix.training.rounds import Fitted


def run_private_job(
    job: Job, session: Session, tables: GivenTables, write_report: Callable[[Path], None]
) -> Fitted | None:
    """Collective. One of several ranks gives None, and finishes once it has left the others."""
    config, run_dir, group, token = job.config, job.run_dir, session.group, session.launch.token
    is_first_here = session.placement is not None and session.placement.local_rank == 0
    with ExitStack() as stack:
        keeper = stack.enter_context(lock_folder(run_dir, group, is_first_here))
        job.check_folder(token)
        keepers = group.all_gather(keeper)
        folders = {r: rank_folder(run_dir, r, k) for r, k in enumerate(keepers) if k == keeper}
        folder, keeps = folders[group.rank], keeper == group.rank
        run = PrivateRun(config, group, tables)
        session.watchdog.sites = dict(enumerate(run.by_rank))
        run.read()
        group.sent.settle(folder / SENT)
        (folder / SUMMARY).unlink(missing_ok=True)
        if keeps:
            remove_partial_files(run_dir)
            Status(token).write(run_dir)
            write_settings(run_dir, config.model_dump(mode="json") | {"resume": False})
        with progress("noised sum", 0, STEPS) if keeps else nullcontext() as advance:

            def after_sum(done: int) -> None:
                session.watchdog.limit = Limit("timeout.stall", config.timeout.stall)
                if advance:
                    advance(done, str)

            run.learn(after_sum)
        session.watchdog.limit = startup_limit(config)  # drawing the report gives no signs of life
        if keeps:
            common = run.common_state()
            save_state(run_dir / MODELS / COMMON_FILE, run.common_header(), common, common)
        lock = stack.pop_all()

    def finish() -> Fitted:
        with lock:
            fitted = run.at_home()
            assert fitted.summary is not None
            stems = file_stems([name for names in run.by_rank for name in names])
            for name, model in fitted.models.items():
                path = run_dir / MODELS / f"{stems[name]}.safetensors"
                save_state(path, fitted.headers[name], model.state_dict(), fitted.common)
            write_summary(folder, fitted.summary)
            write_report(folder)
            if all((each / SUMMARY).exists() for each in folders.values()):
                Status(token, finished=True).write(run_dir)
            if keeps:
                print_results(fitted.summary, run_dir)
            return fitted

    if session.placement is None:
        return finish()
    session.afterwards.append(finish)
    return None
