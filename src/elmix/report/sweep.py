"""What a sweep prints and saves at its end: its jobs side by side."""

import io
from dataclasses import dataclass
from pathlib import Path

from elmix.config.schema import Config
from elmix.config.section import flatten
from elmix.core.text import joined, labels, printable, write_csv
from elmix.families.registry import metric_name
from elmix.report.console import print_line, print_table
from elmix.report.numbers import MISSING, column
from elmix.runs.folder import Status, read_settings, write_atomically
from elmix.runs.settings import differences
from elmix.runs.summary import read_summary

TABLE = "sweep.csv"

# These keys choose the held-out rows, or the loss that is measured on them. The last few do not.
_MEASURING = ("data", "seed", "agents", "data_rules", "agent.loss", "outputs", "corrupt.labels")
_ONLY_INPUTS = ("data.drop", "data.side", "data.side_columns", "data.refit")


@dataclass(frozen=True)
class JobResult:
    subfolder: str
    values: dict[str, str | float]  # of the swept keys
    problem: str = ""  # why it has no results
    heldout_loss: float | None = None
    test: float | None = None
    metric: str | None = None
    last_round: int | None = None

    @classmethod
    def read(cls, folder: Path, subfolder: str, values: dict[str, str | float]) -> "JobResult":
        status, summary = Status.read(folder / subfolder), read_summary(folder / subfolder)
        if status is None or summary is None or not status.finished:
            return cls(subfolder, values, "did not finish")
        test = None if summary.all_sites else summary.test  # that one is of rank 0's sites alone
        return cls(subfolder, values, "", status.heldout_loss, test, summary.metric, summary.rounds)


def compare_jobs(jobs: list[JobResult], folder: Path) -> None:
    """Print and save the table, with the least held-out loss first and failures last."""
    jobs = sorted(jobs, key=lambda j: (bool(j.problem), j.heldout_loss is None, j.heldout_loss))
    keys = list(dict.fromkeys(key for job in jobs for key in job.values))
    _save(jobs, keys, folder / TABLE)
    _print(jobs, keys)
    for job in (job for job in jobs if job.problem):
        print_line(printable(f"Job {folder / job.subfolder} {job.problem}"))
    if scored := [folder / job.subfolder for job in jobs if job.heldout_loss is not None]:
        if unlike := _unlike_measures(scored):
            print_line(
                f"Compare held-out losses only between jobs with the same {joined(unlike)}: the"
                " others were measured on other rows, or by another loss."
            )
        best = "Least held-out loss" if unlike else "Best job"
        print_line(f"{best}: {printable(str(scored[0]))}")
    elif not jobs[0].problem:
        print_line("No job has a held-out loss, so none is named the best.")
    print_line(f"Table: {printable(str(folder / TABLE))}")


def _save(jobs: list[JobResult], keys: list[str], path: Path) -> None:
    results = ["heldout_loss", "test", "metric", "last_round", "problem"]
    rows = [
        [job.subfolder, *map(job.values.get, keys), *(getattr(job, name) for name in results)]
        for job in jobs
    ]
    write_csv(text := io.StringIO(), [["job", *keys, *results], *rows])
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))


def _print(jobs: list[JobResult], keys: list[str]) -> None:
    metrics = [metric_name(job.metric) if job.metric else "" for job in jobs]
    names = set(metrics) - {""}
    columns = [
        ["job", *_short([job.subfolder for job in jobs])],
        *([printable(key), *_short([job.values.get(key, "") for job in jobs])] for key in keys),
        ["held-out loss", *column(job.heldout_loss for job in jobs)],
        [f"test {min(names)}" if len(names) == 1 else "test", *column(job.test for job in jobs)],
        *([["metric", *metrics]] if len(names) > 1 else []),
        ["last round", *(str(job.last_round or MISSING) for job in jobs)],
    ]
    print_table(list(zip(*columns, strict=True)), words=range(1 + len(keys)))


def _short(values: list[str | float]) -> list[str]:
    """A tuner's numbers have 17 digits. Different values stay different."""
    distinct = list(dict.fromkeys(values))
    texts = [f"{each:.6g}" if isinstance(each, float) else str(each) for each in distinct]
    shown = dict(zip(distinct, labels(texts, 40), strict=True))
    return [shown[value] for value in values]


def _unlike_measures(run_dirs: list[Path]) -> list[str]:
    """Found in the saved settings, since a swept `experiment` may change any of them."""
    first, *others = (_measure(Config.parse(read_settings(each) or {})) for each in run_dirs)
    keys = [key for other in others for key, *_ in differences(first, other)]
    return [printable(key.removesuffix("._target_")) for key in dict.fromkeys(keys)]


def _measure(config: Config) -> dict[str, str]:
    sections = _MEASURING + ("corrupt.sites",) * config.corrupt.labels
    sections += ("model",) * (config.agent.loss == "model")
    flat = {key: repr(value) for key, value in flatten(config.model_dump(mode="json")).items()}
    return {
        key: value
        for key, value in flat.items()
        if key not in _ONLY_INPUTS and any(f"{key}.".startswith(f"{each}.") for each in sections)
    } | {"number of folds": str(config.folds)}
