"""The model for a site that never trained, which every file of a run with masked sums holds."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from support.commands import SMALL, train

import elmix
from elmix.evaluation.selection import Selection
from elmix.runs import model_files

pytestmark = pytest.mark.usefixtures("no_report")

QUICK = {"rounds": 3, "agent": {"shared_steps": 10}, "measure_alone": False, "device": "cpu"}


def table():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(240, 2)), columns=["a", "b"])
    level = np.arange(240) % 4
    return frame.assign(y=2 * frame.a + 3 * level, site=np.array(list("pqrs"))[level], lat=level)


def common_states(run_dir):
    files = sorted((run_dir / "models").iterdir())
    return [elmix.load(path, trust=True).model(side={}).state_dict() for path in files]


def assert_same(first, *others):
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)


def test_it_has_the_best_rounds_shared_parameters_and_nothing_of_a_site(tmp_path, monkeypatch):
    def only_the_first_is_better(self, now, trust):
        return np.full(len(now), not self._rounds.any())

    monkeypatch.setattr(Selection, "_compare", only_the_first_is_better)
    run = elmix.fit(table(), "y", "site", out=tmp_path / "run", **QUICK)
    assert run.summary.best_round == 1
    common, own = run.model(side={}).state_dict(), run.model("s").state_dict()
    assert_same(common, *common_states(tmp_path / "run"))
    for key, value in common.items():
        if key.startswith("local."):
            assert (value == (key in ("local.rows", "local.deviation"))).all()
        else:
            assert torch.equal(value, own[key])
    assert own["local.centre"].item() > 0.5
    assert load_file(tmp_path / "run" / "models" / "s.safetensors").keys() == own.keys()
    elmix.fit(table(), "y", "site", out=tmp_path / "run", resume=True, **QUICK)
    assert_same(common, *common_states(tmp_path / "run"))


@pytest.mark.parametrize("in_header", [True, False])
def test_masked_fedavg_has_its_mean_from_before_the_closing_steps(tmp_path, monkeypatch, in_header):
    monkeypatch.setattr(model_files, "_MOST_IN_HEADER", 2**20 * in_header)
    settings = [*SMALL, "agents=3", "rounds=2", "principal=fedavg", "privacy.sums=masked"]
    train(*settings, f"run_dir={tmp_path}/mean")
    train(*settings, f"run_dir={tmp_path}/tuned", "agent.finetune_steps=5")
    mean, tuned = (
        elmix.load(tmp_path / name).model("1").state_dict() for name in ("mean", "tuned")
    )
    assert_same(mean, *common_states(tmp_path / "tuned"))
    assert not any(torch.equal(mean[key], tuned[key]) for key in mean)


def test_side_information_places_a_site_only_from_the_whole_folder(tmp_path, caplog):
    rows = table().drop(columns="site")[:20]
    elmix.fit(table(), "y", "site", out=tmp_path / "run", data={"side_columns": ["lat"]}, **QUICK)
    run = elmix.load(tmp_path / "run")
    low, common, high = (run.predict(rows, side=side) for side in ({"lat": 0}, {}, {"lat": 3}))
    assert low.prediction.mean() + 1 < common.prediction.mean() < high.prediction.mean() - 1
    lone = elmix.load(shutil.copy(tmp_path / "run" / "models" / "p.safetensors", tmp_path))
    assert lone.predict(rows, side={"lat": 3}).equals(common)
    assert "no side information is used" in caplog.text
