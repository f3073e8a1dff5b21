import json
import os
import re
import sysconfig
from pathlib import Path

import pandas as pd
import pytest
from support.commands import run

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


def test_the_tutorials_commands_run_and_give_what_it_says(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), re.DOTALL)
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    outcome = run(["bash", "-euc", "\n".join(blocks)], tmp_path, PATH=path)
    assert outcome.code == 0, outcome.err

    predictions = pd.read_csv(tmp_path / "predictions.csv", index_col="site").prediction
    assert predictions.to_dict() == pytest.approx({"library": 100, "pool": 140}, abs=6)
    assert pd.read_csv(tmp_path / "new_building.csv").prediction.item() == pytest.approx(
        205, abs=10
    )
    summary = json.loads((tmp_path / "heating" / "summary.json").read_text())
    # The mill's backwards meter spoils neither the others' models nor its own.
    assert all(site["test"] < 2 * 5**2 for site in summary["sites"].values())
    assert "weight in the common model" in (tmp_path / "heating" / "report.html").read_text("utf-8")
    errors = pd.read_csv(tmp_path / "comparison" / "compare.csv", index_col="method")["mean"]
    assert errors["fedavg"] > 10 * max(errors["auto"], errors["local"])
