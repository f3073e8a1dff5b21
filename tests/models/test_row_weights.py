"""A row's weight acts in every training loss as that many copies of the row would."""

from dataclasses import replace

import pytest
import torch
from support.tabular import gradients, model_for, rows_of
from support.training import make, run, thetas

from elmix.config.tuning import VERSIONS
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.training.loop import Training

MSE = {"_target_": "torch.nn.MSELoss"}


def weighted(rows):
    return replace(rows, weight=torch.tensor([2.0, 0.0]).repeat(len(rows) // 2))


def repeated(rows):
    return rows.take(torch.arange(len(rows)) // 2 * 2)


@pytest.mark.parametrize("curve", [lambda u, v: u * v, lambda u, v: (u > v).long()])
def test_in_the_tabular_objective(curve, monkeypatch):
    for version, tuning in VERSIONS.items():  # copies of a row would get masks of their own
        monkeypatch.setitem(VERSIONS, version, replace(tuning, dropout=0))
    model = model_for(rows := rows_of(curve), width=4)
    model.slopes.data.normal_()  # or nothing would pull on the priors
    torch.testing.assert_close(gradients(model, weighted(rows)), gradients(model, repeated(rows)))


def parameters_after(change, **agent):
    plain = make(rounds=1, principal="local", agent={"batch_size": None, "local_steps": 2, **agent})
    sites = [replace(site, train=change(site.train)) for site in plain.federation.sites]
    training = Training(plain.config, Group(), replace(plain.federation, sites=sites))
    run(training)
    return thetas(training)


@pytest.mark.parametrize(
    "agent",
    [{}, {"vectorize": False}, {"shared_steps": 2}, {"loss": MSE | {"reduction": "none"}}],
    ids=str,
)
def test_in_the_ordinary_loss(agent):
    found = parameters_after(weighted, **agent)
    torch.testing.assert_close(found, parameters_after(repeated, **agent))
    assert not torch.allclose(found, parameters_after(lambda rows: rows, **agent), atol=1e-3)


def test_a_loss_that_gives_only_a_mean_is_refused():
    with pytest.raises(InputError, match="a loss for each row"):
        parameters_after(weighted, loss=MSE)
