from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch import nn

import elmix
from elmix.distributed import group


def trained(with_mixer):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Flatten(), nn.Linear(16, 2))
    x = torch.randn(8, 3, 4, 4)
    mixer = elmix.Mixer(model, "fedavg", every=2) if with_mixer else None
    model.to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, fused=True)
    for _ in range(6):
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()
        if mixer:
            mixer.step()
    return model[0].weight


def test_a_lone_mixer_does_not_disturb_a_fused_optimiser_in_channels_last():
    assert torch.equal(trained(with_mixer=True), trained(with_mixer=False))


def test_layers_that_trade_places_or_are_cast_keep_their_values():
    first, second = nn.Linear(2, 2), nn.Linear(2, 2)
    model, weights = nn.Sequential(first, second), [first.weight.tolist(), second.weight.tolist()]
    mixer = elmix.Mixer(model, "fedavg")
    model[0], model[1] = second, first
    mixer.mix()
    model.double()
    mixer.mix()
    assert [first.weight.tolist(), second.weight.tolist()] == weights


@pytest.mark.parametrize(
    ("backends", "device"),
    [("cuda:nccl", "cuda:1"), ("cpu:gloo,cuda:nccl", "cuda:1"), ("cpu:gloo,cuda:gloo", "cpu")],
)
def test_a_group_made_without_a_backends_name_exchanges_where_it_can(monkeypatch, backends, device):
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_backend", lambda handle: "undefined")
    monkeypatch.setattr(dist, "get_backend_config", lambda handle: backends)
    monkeypatch.setattr(group, "choose_transport", lambda *_: None)
    handle = SimpleNamespace(rank=lambda: 0, size=lambda: 2)
    assert group.Group.existing(handle, torch.device("cuda:1")).device == torch.device(device)
