"""Outputs that are not bare logits, and labels that are not all classes."""

import numpy as np
import pytest
import torch
from support import task_parts
from support.commands import train
from support.drawing import skip_drawing
from support.task_parts import part
from support.training import make, run
from torch import nn
from torch.utils.data import DataLoader

import elmix

NET = ["model._target_=support.task_parts.Net", "data._target_=support.task_parts.rows"]
SETTINGS = [*NET, "data.target=float_classes", "agents=3", "rounds=2", "principal=heldout"]
ITEM = ["agent.loss._target_=support.task_parts.loss_of_item", "agent.loss.item=scores"]


@pytest.mark.parametrize(
    ("changes", "chances"),
    [
        (["model.gives=softmax", "data.task=classification"], lambda out: out),
        (["model.gives=named", *ITEM], lambda out: out["scores"].softmax(1)),
        (["model.gives=named", *ITEM, "exchange=sharded"], lambda out: out["scores"].softmax(1)),
    ],
)
def test_predict_gives_the_models_own_probabilities(tmp_path, monkeypatch, changes, chances):
    skip_drawing(monkeypatch)
    train(*SETTINGS, *changes, f"run_dir={tmp_path}")
    trained, x = elmix.load(tmp_path, trust=True), task_parts.rows("float").tensors[0]
    expected = chances(trained.model("0")(x)).detach()
    np.testing.assert_allclose(trained.predict(x, "0").iloc[:, 1:], expected, atol=1e-6)


def test_auc_takes_zeros_and_ones_for_labels():
    data, model = part("rows", target="float"), part("Net", gives="sigmoid", width=1)
    agent = {"metric": "auc", "loss": {"_target_": "torch.nn.BCELoss"}, "lr": 1.0}
    training = make(data=data, model=model, agent=agent, agents=2)
    run(training)
    assert training.finish().test > 0.95


def test_an_ignored_label_is_no_class():
    data, model = part("rows", target="places", gap=255), part("Net", gives="last")
    training = make(data=data, model=model, outputs={"ignore_index": 255}, agents=2)
    assert training.federation.task.outputs == task_parts.CLASSES


def as_lists(items):
    return {"x": [x.tolist() for x, _ in items], "label": [int(y) for _, y in items]}


def loader(lists):
    rows = task_parts.rows("float_classes")
    rows.tensors = (rows.tensors[0], rows.tensors[1].long())
    return DataLoader(rows, 8, collate_fn=as_lists if lists else None)


def test_a_collate_function_may_give_lists():
    losses = []
    for lists in (True, False):
        data = {"_target_": f"{__name__}.loader", "lists": lists}
        losses.append(run(make(data=data, model=part("Net", gives="row"), agents=2))[-1].train_loss)
    assert losses[0] == losses[1]


def two_and_three():
    x = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
    return {"two": (x, (x[:, 0] > 0).long()), "three": (x, x.argmax(1))}


def headed(site, outputs):
    return nn.Sequential(nn.Linear(3, 8), nn.Linear(8, 1 if outputs == 2 else outputs))


def test_a_head_of_one_logit_shares_a_body_with_larger_heads():
    data, model = ({"_target_": f"{__name__}.{name}"} for name in ("two_and_three", "headed"))
    agent = {"local": ["1"], "lr": 0.5}
    training = make(data=data, model=model, agent=agent, principal="heldout", rounds=5)
    run(training)
    assert all(site.test < 0.15 for site in training.finish().sites.values())


class Featured(nn.Module):
    def __init__(self, loss_at=None):
        super().__init__()
        self.body, self.head, self.loss_at = nn.Linear(3, 8), nn.Linear(8, 3), loss_at

    def forward(self, x, labels=None):
        features = self.body(x)
        output = [features, self.head(features)]
        if labels is not None and self.loss_at is not None:
            output.insert(self.loss_at, nn.functional.cross_entropy(output[1], labels))
        return tuple(output)


def three():
    return two_and_three()["three"]


def featured(loss_at):
    model = {"_target_": f"{__name__}.Featured", "loss_at": loss_at}
    agent = {"lr": 0.5, "loss": None if loss_at is None else "model"}
    data = {"_target_": f"{__name__}.three"}
    return make(data=data, model=model, agent=agent, agents=3, principal="heldout")


@pytest.mark.parametrize("loss_at", [None, 2])
def test_features_before_the_logits_are_not_scored(loss_at):
    run(training := featured(loss_at))
    summary, site = training.finish(), training.federation.sites[0]
    wrong = training.models()["0"](site.test.x)[1].argmax(1) != site.test.y
    assert summary.sites["0"].test == pytest.approx(wrong.float().mean().item())
    assert summary.test < 0.15


def test_logits_that_have_no_fixed_place_are_refused():
    with pytest.raises(elmix.InputError, match="logits first"):
        featured(loss_at=0)


def test_mixer_judges_the_logits_and_not_the_features(caplog):
    with caplog.at_level("INFO", "elmix"):
        elmix.Mixer(Featured(), "heldout", heldout=three()).mix()
    assert "output[1] has shape (3,)" in caplog.text
