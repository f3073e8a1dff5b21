"""Models whose encoding is of format 3, and the numbers that they gave. Never write these again.

They are linear, and trained on rows.csv with masked sums. Only a has "Ames", and only b "Bell".
"""

from pathlib import Path

import pytest
from support.commands import train

import elmix

SAVED = Path(__file__).parent / "encoding_3"
ROWS = {
    "site": list("aaabbc"),
    "u": [1] * 6,
    "doctor": ["Ames", "Bell", None, "Bell", "Ames", "locum"],
}
PRICES = [16.289463, 11.598928, 11.598928, 7.502347, 11.598928, 11.930865]


def test_a_lone_category_counts_at_its_site_whichever_files_are_at_hand():
    assert elmix.load(SAVED).predict(ROWS).prediction.tolist() == pytest.approx(PRICES, 1e-5)
    alone = elmix.load(SAVED / "a.safetensors").predict({k: v[:3] for k, v in ROWS.items()})
    assert alone.prediction.tolist() == pytest.approx(PRICES[:3], 1e-5)


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("sums", ["masked", "plain"])
def test_a_warm_start_keeps_each_sites_own_categories(tmp_path, sums):
    table = "data=table", f"data.path={SAVED}/rows.csv", "data.site=site", "data.target=price"
    idle = "model=linear", "principal=fedavg", "rounds=1", "agent.lr=1e-9", "device=cpu"
    train(*table, *idle, f"privacy.sums={sums}", f"init_from={SAVED}", f"run_dir={tmp_path}/run")
    predicted = elmix.load(tmp_path / "run").predict(ROWS)
    assert predicted.prediction.tolist() == pytest.approx(PRICES, 1e-4)
    assert b"Ames" not in (tmp_path / "run/models/b.safetensors").read_bytes()
