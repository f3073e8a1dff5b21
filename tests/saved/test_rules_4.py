"""A model whose encoding is of format 6, and the numbers that it gave. Never write it again.

It is linear, and has a duration, a time zone, a ticked box, short years and a boolean target.
"""

from pathlib import Path

import pytest
from support.commands import train

import elmix

SAVED = Path(__file__).parent / "rules_4"
ROWS = {
    "lap": ["18:05", "1:02:03", "25:41"],
    "seen": ["2024-07-01T10:00:00Z", "2024-02-01 12:00", "9999-12-31"],
    "smokes": [True, None, 1],
    "born": ["03/25/62", "03/25/1962", "03/25/99"],
}
CHANCES = [0.386030, 0.998039, 0.516059]


def test_it_predicts_what_it_did(caplog):
    predicted = elmix.load(SAVED / "a.safetensors").predict(ROWS)
    assert "smokes" not in caplog.text  # its blank is no gap
    assert predicted.prediction.tolist() == [False, True, True]
    assert predicted.probability_True.tolist() == pytest.approx(CHANCES, 1e-5)


@pytest.mark.usefixtures("no_report")
def test_a_warm_start_reads_its_rows_as_the_earlier_model_did(tmp_path):
    table = "data=table", f"data.path={SAVED}/rows.csv", "data.site=site", "data.target=ill"
    idle = "model=linear", "principal=fedavg", "rounds=1", "agent.lr=1e-9", "device=cpu"
    start = f"init_from={SAVED}/a.safetensors", "data.rules_version=3"
    train(*table, *idle, *start, f"run_dir={tmp_path}/run")
    predicted = elmix.load(tmp_path / "run").predict(ROWS, site="a")
    assert predicted.probability_True.tolist() == pytest.approx(CHANCES, 1e-4)
