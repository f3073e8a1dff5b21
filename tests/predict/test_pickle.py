import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from support.training import make, own, run

import elmix
from elmix.runs import model_files

pytestmark = pytest.mark.usefixtures("no_report")


def test_a_run_outlives_its_folder(tmp_path):
    x = np.random.default_rng(0).normal(size=120)
    rows = pd.DataFrame({"site": np.resize(list("abc"), 120), "x": x, "y": 2 * x})
    side = pd.DataFrame({"site": list("abc"), "height": [1.0, 2.0, 4.0]})
    quick = {"rounds": 1, "agent.shared_steps": 2, "measure_alone": False}
    fitted = elmix.fit(rows, "y", "site", side, tmp_path / "run", **quick)
    pickles = [pickle.dumps(each) for each in (fitted, elmix.load(tmp_path / "run"))]
    one_site = pickle.dumps(elmix.load(tmp_path / "run" / "models" / "b.safetensors"))
    shutil.rmtree(tmp_path / "run")
    for kept in map(pickle.loads, pickles):
        assert (kept.sites, kept.summary) == (fitted.sites, fitted.summary)
        assert kept.evaluate(rows).equals(fitted.evaluate(rows))
        for new in (None, {}, {"height": 3.0}):
            assert kept.predict(rows, side=new).equals(fitted.predict(rows, side=new))
    assert pickle.loads(one_site).predict(rows, "b").equals(fitted.predict(rows, "b"))


def test_a_frozen_base_is_pickled_once_and_a_summary_may_be_absent(tmp_path, monkeypatch):
    monkeypatch.setattr(model_files, "LARGE_BASE", 1)
    training = make(model=own("Awkward"), rounds=1)
    run(training)
    parts = training.config, training.federation, training.models(), training.group
    model_files.save_models(tmp_path / "run", *parts, False)
    pickled = pickle.dumps(elmix.load(tmp_path / "run", trust=True))
    shutil.rmtree(tmp_path / "run")
    kept = pickle.loads(pickled)
    assert kept.summary is None
    for site, model in training.models().items():
        torch.testing.assert_close(kept.model(site).state_dict(), model.state_dict())
    assert len({id(each.tensors["frozen.weight"]) for each in kept._stored.values()}) == 1
