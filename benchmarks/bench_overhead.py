"""The shares of a run that go to evaluation, logging and checkpoints, at their default periods."""

import argparse
import io
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

from timing import on_ranks

from elmix.commands.compose import compose_config
from elmix.core.stopwatch import Stopwatch
from elmix.distributed.group import Group
from elmix.report.recorder import Recorder
from elmix.runs.checkpoints import Checkpoint, Checkpoints
from elmix.training.loop import Training

SYNTHETIC = ["data=synthetic", "agent.lr=0.01"]
LARGE = ["data.rows=1000", "data.features=64", "model.hidden=[968,968]", "exchange=sharded"]
CASES = {
    "the defaults, 1 process": (1, []),
    "256 small agents, 1 process": (1, [*SYNTHETIC, "agents=256"]),
    "1 million parameters, 4 ranks": (4, [*SYNTHETIC, *LARGE, "agents=4"]),
}


def measure(group: Group, overrides: list[str], run_dir: Path) -> dict[str, float]:
    config = compose_config(overrides)
    training = Training(config, group)
    checkpoints = Checkpoints(run_dir, group, 0, config.checkpoint.keep)
    watch, records = Stopwatch(), []
    with watch("all"):
        while not training.done:
            if record := training.step():
                records.append(record)
                watch.seconds["evaluation"] += record.seconds.get("evaluate", 0)
            if training.round % config.checkpoint.every == 0:
                with watch("checkpoints"):
                    principal = training.principal_state() if group.is_principal else None
                    checkpoints.save(
                        Checkpoint(training.round, training.agent_states(), principal, {})
                    )
    if group.is_principal:
        names = training.federation.names
        quietly, recorder = redirect_stderr(io.StringIO()), Recorder(run_dir, config, names, 0)
        with quietly, recorder, watch("all"), watch("logging"):
            for record in records:
                recorder.add(record)
            recorder.flush()
    total = watch.seconds.pop("all")
    return {part: seconds / total for part, seconds in watch.seconds.items()}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name, (ranks, overrides) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            shares = on_ranks(ranks, measure, overrides, Path(folder))[0]
        print(f"{name}:", ", ".join(f"{part} {share:.1%}" for part, share in shares.items()))


if __name__ == "__main__":
    main()
