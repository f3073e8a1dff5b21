"""The principals side by side: the same data, splits and seeds, in this process."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import compress, product
from pathlib import Path

from elmix.config.components import build, choose
from elmix.config.schema import Config
from elmix.core.text import listing, printable
from elmix.core.threads import threads_for
from elmix.data.federation import Federation
from elmix.data.sources import load_federation
from elmix.distributed.devices import lone_device
from elmix.distributed.group import Group
from elmix.errors import Diverged, InputError
from elmix.families.registry import family_with, metric_name
from elmix.federation.sums import Sums
from elmix.report.comparison import PLOT, TABLE, Result, print_comparison, save_plot, save_tables
from elmix.report.console import print_line, progress
from elmix.runs.folder import write_settings
from elmix.runs.records import Summary
from elmix.runs.scores import mean_of
from elmix.training.loop import Training
from elmix.training.rounds import run_rounds

log = logging.getLogger(__name__)

BLOWN_UP = 10  # times the untrained model's error: diverged, though still finite


@threads_for(sites=0)
def compare(config: Config, methods: Mapping[str, Config], seeds: range, folder: Path) -> None:
    """Train each method with each seed, then print and save the comparison."""
    group = Group(device=lone_device(config.device))
    metric, training_rows = _check_data(config, group)
    methods = _give_heldout_rows_to_baselines(config, methods, group, training_rows)
    if config.corrupt.sites:
        log.info("Scores leave out the corrupted sites: %s.", listing(config.corrupt.sites))
    results = {name: Result(name) for name in methods}
    runs = list(product(seeds, methods))
    with progress("run", 0, len(runs)) as advance, _errors_only():
        for done, (seed, name) in enumerate(runs):
            describe = partial("{}, seed {}".format, name, seed)
            unchecked = {"measure_alone": False, "leave_site_out": False}
            settings = methods[name].model_copy(update={"seed": seed, **unchecked})
            try:
                summary = _train(settings, group, partial(advance, done, describe))
            except Diverged:
                results[name].problems[seed] = "diverged"
            except InputError as error:
                results[name].problems[seed] = f"cannot run: {error}"
            else:
                _score(results[name], seed, summary, config.corrupt.sites)
            advance(done + 1, describe)

    print_comparison(list(results.values()), metric)
    write_settings(folder, config.model_dump(mode="json"))
    save_tables(list(results.values()), folder)
    save_plot(list(results.values()), metric, folder)
    print_line(f"Table: {printable(str(folder / TABLE))}\nPlot: {printable(str(folder / PLOT))}")


def _check_data(config: Config, group: Group) -> tuple[str, int]:
    """Describe the data once, and stop at a fault that every method would meet.

    Returns the name of the metric, and the number of training rows.
    """
    alone = Training(config.model_copy(update={"principal": choose("principal", "local")}), group)
    honest = [site for site in alone.federation.sites if site.name not in config.corrupt.sites]
    if not honest:
        raise InputError("corrupt.sites: leave at least one honest site to compare on")
    if not any(len(site.test) for site in honest):
        raise InputError("no site has test rows to compare on: raise data.test_share")
    metric = alone.agents.scoring.metric
    if not (metric or alone.agents.objective.adapter.fits):
        raise InputError("model: its outputs do not match the targets, so it has no test error")
    name = metric.name if metric else alone.federation.task.metric
    return metric_name(name), _training_rows(alone.federation)


def _training_rows(federation: Federation) -> int:
    return sum(len(site.train) for site in federation.sites)


def _give_heldout_rows_to_baselines(
    config: Config, methods: Mapping[str, Config], group: Group, training_rows: int
) -> dict[str, Config]:
    """A principal that never looks at held-out rows would waste them, which is unfair to it."""
    baselines = [
        name
        for name, method in methods.items()
        if not getattr(build("principal", method.principal), "needs_heldout", True)
    ]
    if not baselines:
        return dict(methods)
    all_rows = {"data": {**config.data, "heldout_share": 0.0}}
    sums = Sums(group, config.privacy.totals_only)
    with _errors_only():
        freed = _training_rows(load_federation(config.model_copy(update=all_rows), sums))
    if freed <= training_rows:
        log.info("All methods train on the same rows: no held-out rows were split off them.")
        return dict(methods)
    log.info(
        "These need no held-out rows, so they train on those %s too, with the same test rows: %s.",
        f"{freed - training_rows:,}",
        ", ".join(baselines),
    )
    return {
        name: method.model_copy(update=all_rows) if name in baselines else method
        for name, method in methods.items()
    }


def _train(config: Config, group: Group, after_round: Callable[[], None]) -> Summary:
    training = Training(config, group)
    with threads_for(training.agents.step_work):
        untrained = training.evaluator.evaluate(sys.maxsize)
    summary = run_rounds(training, lambda record: after_round()).summary
    assert summary is not None and untrained is not None
    honest = [name not in config.corrupt.sites for name in summary.sites]
    before = mean_of(compress(untrained.test, honest))
    after = mean_of(compress((site.test for site in summary.sites.values()), honest))
    family = family_with(summary.metric)
    if family and not family.categorical and before and after and after > BLOWN_UP * before:
        raise Diverged
    return summary


def _score(result: Result, seed: int, summary: Summary, corrupted: list[str]) -> None:
    result.higher_is_better = summary.higher_is_better
    result.left_out |= {name for name, site in summary.sites.items() if site.rounds_left_out}
    sites = {name: s for name, s in summary.sites.items() if s.test_rows and name not in corrupted}
    errors = {name: site.test for name, site in sites.items() if site.test is not None}
    # A site whose rows all have one class has no AUC, however good its model.
    excused = not family_with(summary.metric)
    if errors and (excused or len(errors) == len(sites)):
        result.errors[seed] = errors
    else:
        result.problems[seed] = "diverged" if sites else "no test rows"


@contextmanager
def _errors_only() -> Iterator[None]:
    """Each run would repeat what was said about the data."""
    logger = logging.getLogger("elmix")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
