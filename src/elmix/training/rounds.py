"""The rounds of a run, from where it stands to its models. Nothing is written or printed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import nn

from elmix.core.threads import threads_for
from elmix.report.conclusion import with_verdict
from elmix.runs.model_files import Header, site_headers
from elmix.runs.records import RoundRecord, Summary
from elmix.training.leave_site_out import leave_sites_out
from elmix.training.loop import Training


@dataclass(frozen=True)
class Fitted:
    """What training leaves at one rank."""

    models: dict[str, nn.Module]  # of its own sites
    headers: dict[str, Header]  # how to rebuild and use each of them
    summary: Summary | None  # on rank 0
    common: dict[str, Any] | None  # the common model's state, if there is one


def run_rounds(
    training: Training,
    after_round: Callable[[RoundRecord | None], None] = lambda record: None,
    pause: Callable[[], bool] = lambda: False,
) -> Fitted:
    """Collective.

    Args:
        training: New, or restored to some round.
        after_round: Is called on every rank, and gets the round's record on rank 0.
        pause: If it is true on any rank, `after_round` finds `training.paused` true on all.
    """
    with threads_for(training.agents.step_work, len(training.federation.names)):
        while not training.done:
            after_round(training.step(pause=pause))
        summary = training.finish()
        if training.config.leave_site_out:
            both = leave_sites_out(training.algorithm, summary, training.own_summary, pause)
            summary, training.own_summary = both
    headers = site_headers(training.config, training.federation, training.intervals)
    summary = summary and with_verdict(summary, training.config)
    return Fitted(training.models(), headers, summary, training.common.state())
