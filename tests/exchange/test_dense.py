import pytest
import torch
from torch import nn
from torch.func import stack_module_state

from elmix.exchange import dense


def mlp(*between, last=None):
    return nn.Sequential(nn.Flatten(), nn.Linear(6, 8), *between, last or nn.Linear(8, 2))


@pytest.mark.parametrize("room", [1, 40, 250, 10**6])
def test_it_predicts_as_each_model_does_however_the_work_is_cut(room, monkeypatch):
    monkeypatch.setattr(dense, "ON_CPU", room)
    torch.manual_seed(0)
    models, x = [mlp(nn.ReLU()) for _ in range(5)], torch.randn(11, 2, 3)
    states, _ = stack_module_state(models)
    assert dense.is_dense(models[0], states)
    expected = torch.stack([model(x) for model in models])
    torch.testing.assert_close(dense.predict_dense(x, states), expected)


def test_any_other_model_is_left_to_vmap():
    hooked = mlp(nn.ReLU())
    hooked[1].register_forward_hook(lambda module, inputs, output: 2 * output)
    for model in (mlp(), mlp(nn.Tanh()), mlp(nn.ReLU(), last=nn.Linear(8, 2, bias=False)), hooked):
        assert not dense.is_dense(model, model.state_dict())
