"""Heads of different sizes under `elmix train`, from a model that takes `site`."""

import json
import shutil

import numpy as np
import pytest
import torch
from support import heads
from support.commands import ELMIX, refusal, result_of, run, train
from support.drawing import skip_drawing
from support.training import make, thetas
from support.training import run as run_rounds

import elmix

DATA, MODEL = {"_target_": "support.heads.sites"}, {"_target_": "support.heads.Net"}
SETTINGS = [
    *("data._target_=support.heads.sites", "model._target_=support.heads.Net", "device=cpu"),
    *("agent.local=[head]", "principal=heldout", "rounds=6", "agent.lr=0.3"),
]


@pytest.fixture(autouse=True)
def quickly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_drawing(monkeypatch)


def test_each_site_trains_saves_and_predicts_with_its_own_head(tmp_path):
    log = train(*SETTINGS, "run_dir=run", "model.deeper_at=c", "measure_alone=true").err
    assert "stay at their sites" in log
    summary, loaded = json.loads((tmp_path / "run/summary.json").read_text()), elmix.load("run")
    for site, (x, y) in heads.sites()["train"].items():
        assert summary["sites"][site]["test"] < summary["sites"][site]["naive"] / 2
        assert summary["sites"][site]["alone"] < 0.4
        table = loaded.predict(x, site)
        assert table.shape[1] == 1 + heads.SIZES[site]
        assert np.mean(table["prediction"] == y.numpy()) > 0.8
    found = summary["scores"]["classification"]
    assert (found["accuracy"] > 0.8, found["confusion"]) == (True, [])  # no class is common to all
    assert elmix.load("run/models/b.safetensors").model().head.out_features == 5
    with pytest.raises(elmix.InputError, match="none for a new site"):
        loaded.model(side={})


def test_a_run_resumes_bit_for_bit_and_can_start_another(tmp_path, monkeypatch):
    settings = [*SETTINGS, "agent.optimizer._target_=torch.optim.Adam", "agent.lr=0.03"]
    train(*settings, "run_dir=whole")
    train(*settings, "run_dir=halves", "rounds=3")
    train("run_dir=halves", "resume=true", "rounds=6")
    assert result_of(tmp_path / "halves") == result_of(tmp_path / "whole")

    still = ["agent.lr=1e-12", "rounds=1", "principal=local"]
    train(*SETTINGS, *still, "run_dir=next", "init_from=whole")
    for site in heads.SIZES:
        before, after = (elmix.load(name).model(site).state_dict() for name in ("whole", "next"))
        torch.testing.assert_close(after, before)

    build = heads.Net.__init__

    def wider_at_b(self, site, inputs, outputs):
        build(self, site, inputs, outputs + (site == "b"))

    monkeypatch.setattr(heads.Net, "__init__", wider_at_b)
    assert 'tensors at site "b": changed' in refusal("run_dir=whole", "resume=true")


def test_ranks_give_the_result_of_one_process(tmp_path):
    train(*SETTINGS, "run_dir=one")
    ranks = ["launch.nproc=3", "dedicated_principal=true", "exchange=sharded", "run_dir=three"]
    outcome = run([*ELMIX, "train", *SETTINGS, *ranks], tmp_path)
    assert outcome.code == 0, outcome.err
    for site in heads.SIZES:
        one, three = (elmix.load(name).model(site).state_dict() for name in ("one", "three"))
        torch.testing.assert_close(three, one, atol=1e-4, rtol=1e-3)


def test_sites_may_differ_in_their_inputs_and_in_their_number_of_targets():
    own = ["data.regression=true", "data.own_inputs=true", "agent.local=[stem,head]"]
    train(*SETTINGS, *own, "run_dir=run")
    for site, (x, y) in heads.sites(regression=True, own_inputs=True)["train"].items():
        predicted = elmix.load("run").predict(x, site).to_numpy()
        assert np.square(predicted - y.numpy()).mean() < 0.2  # the variance is 1


def test_only_the_body_is_mixed_and_a_frozen_base_is_held_once():
    model = MODEL | {"frozen": "before the head"}
    training = make(data=DATA, model=model, agent={"local": ["head"]}, principal="fedavg")
    start = training.models()["b"].body.weight.clone()
    run_rounds(training)
    a, b, _ = training.models().values()
    assert torch.equal(a.body.weight, b.body.weight) and not torch.equal(b.body.weight, start)
    assert not torch.equal(a.head.weight, b.head.weight[:2])
    assert a.base.weight is b.base.weight


def test_a_site_whose_head_broke_gets_a_fresh_one():
    training = make(data=DATA, model=MODEL, agent={"local": ["head"]}, principal="heldout")
    head = training.models()["b"].head.weight
    start = head.detach().clone()
    head.data.fill_(torch.nan)
    assert training.step().left_out == ["b"]
    assert torch.equal(head, start)
    assert training.step().left_out == []


def test_a_site_argument_with_a_default_is_left_alone():
    models = ({"_target_": f"support.heads.{name}"} for name in ("with_default", "for_all"))
    first, second = (thetas(make(data=DATA, model=model)) for model in models)
    assert torch.equal(first, second)


def test_a_site_name_that_could_name_a_file_needs_trust(tmp_path):
    train(*SETTINGS, "rounds=1", "run_dir=run")
    shutil.copy(tmp_path / "run/config.yaml", tmp_path / "b")
    with pytest.raises(elmix.InputError, match="trust"):
        elmix.load("run")


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [
        (["agent.local=[stem]"], "add 'head' to agent.local"),
        (["agent.local=[]"], "heldout_at=sites"),
        (["data.heldout=true"], "no rows of its own"),
        (["agent.shared_steps=2"], "set it to 0"),
        (["model.frozen=after the head"], '"base.weight" has other values'),
        (["model._target_=support.heads.for_all", "data.regression=true"], "take `site`"),
    ],
)
def test_what_cannot_work_is_refused_with_the_remedy(changes, remedy):
    assert remedy in refusal(*SETTINGS, *changes)
