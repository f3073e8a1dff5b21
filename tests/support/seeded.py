"""Seeded runs whose losses are pinned. To renew: `python -m support.seeded heldout`."""

import json
import sys
from pathlib import Path

from support.training import run

from elmix.commands.compose import compose_config
from elmix.distributed.group import Group
from elmix.training.loop import Training

PINNED = Path(__file__).parents[1] / "saved" / "seeded_losses.json"
ROWS = PINNED.parent / "tabular_1" / "rows.csv"
# The algorithm that `elmix fit` first had. "scores" and "refit" name the later ones.
AUTO = "experiment=auto agent.shared_steps=8 privacy.sums=plain privacy.principal_sees=models"
TABULAR = f"{AUTO} model.version=1"
SCORES = "experiment=auto agent.shared_steps=8 model.version=1"
TODAY = "data=table data.site=site data.path=ROWS"
TABLE = f"{TODAY} data.refit=false data.rules_version=2"
NUMBERS = f"{TABLE} data.target=price data.drop=[grade]"
CASES = {
    "paper": "experiment=paper rounds=12",
    "moments": "data=synthetic rounds=8",
    "moments with Adam, one by one": "data=synthetic rounds=4 agent.vectorize=false"
    " agent.optimizer._target_=torch.optim.Adam agent.lr=0.01 agent.proximal=0.1",
    "heldout on numbers": "principal=heldout data=synthetic rounds=12",
    "heldout on classes": "principal=heldout rounds=12 corrupt.sites=[1] corrupt.labels=true",
    "auto on numbers": f"{TABULAR} {NUMBERS}",
    "auto on classes": f"{TABULAR} {TABLE} data.target=grade data.drop=[price]",
    "auto with a faulty site": f"{TABULAR} {NUMBERS} corrupt.sites=[north]"
    " corrupt.updates=reversed",
    "auto with an mlp": f"{AUTO} {NUMBERS} model=mlp",
    "scores on numbers": f"{SCORES} {NUMBERS}",
    "scores with a faulty site": f"{SCORES} {NUMBERS} corrupt.sites=[north]"
    " corrupt.updates=reversed",
    "refit on numbers": f"experiment=auto agent.shared_steps=8 {TODAY} data.target=price"
    " data.drop=[grade]",
    "refit on classes": f"experiment=auto agent.shared_steps=8 {TODAY} data.target=grade"
    " data.drop=[price]",
    "auto without folds": f"{TABULAR} data=synthetic data.rows=60 agents=3 heldout_at=principal",
}


def losses(case):
    """Each round's mean training loss, then the held-out loss, the test error and that alone."""
    settings = [word.replace("ROWS", f"'{ROWS}'") for word in CASES[case].split()]
    training = Training(compose_config(settings), Group())
    means = [sum(record.train_loss) / len(record.train_loss) for record in run(training)]
    summary = training.finish()
    alone = [] if summary.alone is None else [summary.alone]
    refitted = [training.agents.trial_losses().mean().item()] if summary.refitted else []
    return [*means, summary.heldout_loss, summary.test, *alone, *refitted]


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    pinned |= {case: losses(case) for case in CASES if case.startswith(sys.argv[1])}
    lines = (f"  {json.dumps(case)}: {json.dumps(values)}" for case, values in pinned.items())
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
