"""What a run folder holds, whether or not the run has finished."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from elmix.errors import InputError
from elmix.report.measure import Measure
from elmix.runs.folder import read_settings
from elmix.runs.formats import check_run_folder, damaged, runs_inside
from elmix.runs.metrics import METRICS, sample_metrics
from elmix.runs.records import Summary
from elmix.runs.scores import DISTRUSTED_BELOW, worst_first
from elmix.runs.summary import read_summary

_POINTS = 150  # on a curve

BySite = dict[str, float]  # only the sites that have a value


@dataclass(frozen=True)
class Outcome:
    summary: Summary | None  # None until the run has finished
    history: list[dict[str, Any]]  # a sample of the lines of metrics.jsonl
    names: list[str]
    rounds: int
    errors: BySite  # by the `measure`
    trust: BySite
    mixing: list[list[float]] | None
    settings: dict[str, Any]  # those of `agent`

    @property
    def has_common_model(self) -> bool:
        """Under shared steps, unless the principal keeps the sites apart."""
        if self.summary:
            return bool(self.gradient_weights)
        is_apart = self.mixing is not None and np.array_equal(self.mixing, np.eye(len(self.names)))
        return bool(self.settings.get("shared_steps")) and not is_apart

    @property
    def gradient_weights(self) -> BySite:
        """They are known once the run has finished."""
        sites = self.summary.sites if self.summary else {}
        return _known({name: site.gradient_weight for name, site in sites.items()})

    @property
    def is_own(self) -> bool:
        """Whether this is the result of one rank's sites, and not of the whole run."""
        return bool(self.summary and self.summary.all_sites)

    @property
    def measure(self) -> Measure:
        if self.summary:
            return Measure.of(self.summary)
        metric, direction = map(self.settings.get, ("metric", "metric_direction"))
        higher = metric == "auc" or (metric is not None and direction == "max")
        return Measure("score" if metric else "error", higher)

    @property
    def metric(self) -> str:
        return self.measure.name

    @property
    def higher_is_better(self) -> bool:
        return self.measure.higher_is_better

    @property
    def ranked(self) -> list[tuple[str, float]]:
        """The sites that have a test score, worst first."""
        return worst_first(self.errors, self.higher_is_better)

    @property
    def distrusted(self) -> list[str]:
        """The least trusted first."""
        low = [name for name, trust in self.trust.items() if trust < DISTRUSTED_BELOW]
        return sorted(low, key=self.trust.__getitem__)

    def lines_with(self, key: str) -> list[dict[str, Any]]:
        return [line for line in self.history if line.get(key) is not None]


def read_outcome(run_dir: Path) -> Outcome:
    check_run_folder(run_dir)
    summary = read_summary(run_dir)
    history = sample_metrics(run_dir, _POINTS)
    agent: dict[str, Any] = {}
    with suppress(InputError, OSError):  # the report needs no settings
        agent = (read_settings(run_dir) or {}).get("agent", {})
    # A summary that later rounds have overtaken belongs to the run before it was resumed.
    if summary is not None and not (history and history[-1]["round"] > summary.rounds):
        errors = _known(Measure.of(summary).by_site(summary))
        trust = _known({name: site.trust for name, site in summary.sites.items()})
        names, mixing = list(summary.sites), summary.mixing
        return Outcome(summary, history, names, summary.rounds, errors, trust, mixing, agent)
    if not history:
        raise InputError(
            f"{run_dir} holds no finished round to report on, in summary.json or {METRICS}"
            + runs_inside(run_dir)
        )

    def latest(key: str) -> Any:
        return next((line[key] for line in reversed(history) if line.get(key)), None)

    if latest("train_loss") is None:
        raise damaged(run_dir / METRICS, "no line has train_loss")
    errors, trust = _known(latest("test") or {}), _known(latest("trust") or {})
    names = list(latest("train_loss"))
    return Outcome(None, history, names, latest("round"), errors, trust, latest("mixing"), agent)


def _known(values: dict[str, float | None]) -> BySite:
    return {name: value for name, value in values.items() if value is not None}
