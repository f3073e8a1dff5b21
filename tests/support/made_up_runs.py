"""Run folders written from made-up records, with no training."""

import numpy as np

from elmix.config.schema import Config
from elmix.report.conclusion import with_verdict
from elmix.report.recorder import Recorder
from elmix.runs.records import Evaluation, RoundRecord, SiteSummary, Summary

AWKWARD_NAMES = [
    "../x",
    "a/b",
    "A/B",
    "=1+1",
    "[bold red]loud[/]",
    "\x1b[2Jwipe\nout",
    "$\\frac{$",
    '<img src=x onerror="alert(1)">&amp;',
    "Zürich 東京 :smile:",
    "long" * 100 + "1",
    "long" * 100 + "2",
]


def mixing(count):
    """Half of each row is on the diagonal."""
    return (0.5 * np.eye(count) + 0.5 / count).tolist()


def round_record(round, count, every=2, **changes):
    """Site i has the training loss (i + 1) / round, and twice and thrice that as test scores."""
    losses = [(site + 1) / round for site in range(count)]
    evaluation = Evaluation([2 * loss for loss in losses], [3 * loss for loss in losses], 4 / round)
    evaluated = round % every == 0
    fields = {
        "round": round,
        "train_loss": losses,
        "log_likelihood": -float(round),
        "statistics": {"mu": 0.5, "sigma2": 0.25, "log_ratio": -1.0, "iterations": 9, "gap": 1e-12},
        "trust": [1.0] * (count - 1) + [1 / round],
        "left_out": [],
        "disagreement": 0.125,
        "seconds": {"local": 0.5, "exchange": 0.125, "principal": 0.25},
        "evaluation": evaluation if evaluated else None,
        "mixing": mixing(count) if evaluated else None,
    }
    return RoundRecord(**fields | changes)


def summary(names, rounds, **changes):
    """Site i has the test error i + 1. The last site is distrusted."""
    sites = {
        name: SiteSummary(
            test=site + 1.0,
            trust=1.0 if name != names[-1] else 0.1,
            train_rows=70,
            test_rows=20,
            rounds_left_out=0,
            finetune_steps=0,
            side={"lat": site % 10 + 0.5, "lon": site // 10 + 0.1 * site, "<b>height</b>": site**2},
        )
        for site, name in enumerate(names)
    }
    fields = {
        "principal": "heldout",
        "rounds": rounds,
        "stop_reason": "rounds",
        "log_likelihood": -9.0,
        "metric": "mse",
        "test": (len(names) + 1) / 2,
        "heldout_loss": 0.75,
        "sites": sites,
        "mixing": mixing(len(names)),
    }
    return Summary(**fields | changes)


def record_run(run_dir, names, rounds, start=0, finish=True, **summary_changes):
    config = Config.parse({"rounds": rounds})
    with Recorder(run_dir, config, names, start) as recorder:
        for round in range(start + 1, rounds + 1):
            recorder.add(round_record(round, len(names)))
        if finish:
            recorder.finish(with_verdict(summary(names, rounds, **summary_changes), config))
    return run_dir
