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


def test_a_body_without_its_head_is_not_judged_as_a_classifier():
    rows = torch.randn(8, 3), torch.arange(8) % 2
    with pytest.raises(elmix.InputError, match="hidden layer"):
        elmix.Mixer(nn.Sequential(nn.Linear(3, 16), nn.ReLU()), "heldout", heldout=rows)


def test_labels_for_each_token_are_read_and_run_in_batches_as_asked():
    model, sizes = nn.Embedding(5, 5), set()
    model.register_forward_pre_hook(lambda _, inputs: sizes.add(len(inputs[0])))
    tokens = torch.arange(60).view(12, 5) % 5
    rows = tokens, tokens.where(tokens > 0, 99)
    keys = {"class_axis": "last", "next_token": False, "ignore_index": 99, "batch_size": 3}
    mixer = elmix.Mixer(model, "heldout", heldout=rows, **keys)
    mixer.mix()
    assert mixer.left_out == [] and max(sizes) == 3
    with pytest.raises(elmix.InputError):
        elmix.Mixer(model, "heldout", heldout=rows, **keys | {"ignore_index": None})
