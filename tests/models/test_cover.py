"""What few rows or one site have stays out of the gradient that the sites add up."""

import numpy as np
import pandas as pd
import pytest
import torch
from support.training import run

from elmix.commands.compose import compose_config
from elmix.distributed.group import Group
from elmix.tasks.inference import predict
from elmix.tasks.loss import own_loss
from elmix.training.loop import Training

LONE, NUMBER, RARE, USUAL = INPUTS = range(4)


@pytest.fixture(scope="module")
def training(tmp_path_factory):
    """Three flags and a number. Only site "a" ever has the third flag."""
    generator, path = np.random.default_rng(0), tmp_path_factory.mktemp("cover") / "rows.csv"
    site, draws = np.resize(list("abcd"), 2000), generator.random((3, 2000))
    flags = {
        "usual": draws[0] < 0.3,
        "rare": draws[1] < 0.015,
        "lone": (draws[2] < 0.5) & (site == "a"),
    }
    table = pd.DataFrame(flags).astype(int).assign(number=generator.normal(size=2000))
    table.assign(y=table.sum(axis=1), site=site).to_csv(path, index=False)
    keys = ["experiment=auto", "data=table", f"data.path={path}", "data.target=y", "data.site=site"]
    training = Training(compose_config([*keys, "model.width=8", "agent.shared_steps=20"]), Group())
    run(training)
    return training


def responds(agent, name):
    """(D,): the rows of that parameter's gradient that the site's targets have a say in."""
    rows, parameter = agent.rows, agent.model.get_parameter(name)
    found = []
    for y in (rows.y, -rows.y):
        torch.manual_seed(0)
        loss = own_loss(agent.model, type(rows)(rows.x, y, rows.fold))
        found.append(torch.autograd.grad(loss, parameter)[0])
    return (found[0] != found[1]).any(1)


def test_the_hidden_layers_read_only_what_many_rows_have(training):
    agent = training.agents.members[0]
    first = responds(agent, "first")
    assert [n for n in INPUTS if first[n]] == [NUMBER, USUAL]
    assert first[agent.model.features.source == NUMBER].sum() > 20, "the number's ramps"


def test_a_number_tells_the_hidden_layers_nothing_beyond_its_ramps(training):
    """Otherwise its row of the gradient, less theirs, would be that of its most extreme rows."""
    features = training.agents.flat.template.features
    x = torch.cat([agent.rows.x for agent in training.agents.members])
    read = (features(x).clamp(*features.limits) * features.deep).double()
    ramps = read[:, len(INPUTS) :]
    rest = read[:, NUMBER] - ramps @ (ramps.pinverse() @ read[:, NUMBER])
    assert read[:, NUMBER].std() > 0.9 and rest.abs().max() < 1e-4


@pytest.mark.parametrize("name", ["slopes", "skip"])
def test_no_shared_slope_belongs_to_one_site(training, name):
    shared = responds(training.agents.members[0], name)
    assert [n for n in INPUTS if shared[n]] == [NUMBER, RARE, USUAL]


@pytest.mark.parametrize("flag", [RARE, LONE])
def test_such_features_are_still_learnt(training, flag):
    agent = training.agents.members[0]
    x = agent.rows.x
    flagged = x[x[:, flag] > x[:, flag].min()]
    without = flagged.clone()
    without[:, flag] = x[:, flag].min()
    rise = (predict(agent.model, flagged) - predict(agent.model, without)).mean()
    assert rise * training.agents.task.target_scale[0] == pytest.approx(1, abs=0.15)
