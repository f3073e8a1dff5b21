import logging

import pytest
import torch

from elmix.distributed.devices import Offer, choose_device
from elmix.errors import InputError


@pytest.mark.parametrize(
    ("offers", "device", "logged"),
    [
        ([Offer("auto", 2, 2, True)] * 2, "cuda:1", "2 ranks with NCCL"),
        (
            [Offer("auto", 1, 2, True)] * 2,
            "cpu",
            "gloo (2 ranks need a GPU each, and torch sees 1)",
        ),
        ([Offer("auto", 2, 2, False)] * 2, "cpu", "torch has no NCCL"),
        ([Offer("auto", 4, 1, True), Offer("auto", 0, 1, True)], "cpu", "no GPU on rank 1"),
        ([Offer("cpu", 2, 2, True)] * 2, "cpu", "device=cpu"),
        ([Offer("cuda", 2, 1, False)], "cuda:1", "device: cuda:1"),
    ],
)
def test_all_ranks_use_gpus_or_none_does(caplog, offers, device, logged):
    with caplog.at_level(logging.INFO, "elmix"):
        assert choose_device(offers, local_rank=1) == torch.device(device)
    assert logged in caplog.text


def test_cuda_is_never_quietly_replaced():
    with pytest.raises(InputError, match="device=cuda, but 4 ranks need a GPU each"):
        choose_device([Offer("cuda", 2, 4, True)] * 4, 0)


@pytest.mark.parametrize(
    ("wish", "usable", "gpus", "device"),
    [
        ("auto", True, 1, "cuda:0"),
        ("auto", False, 0, "cpu"),
        ("auto", False, 1, "cpu"),  # a GPU whose driver does not work
        ("cpu", True, 1, "cpu"),
    ],
)
def test_this_machine_gets_a_gpu_if_it_has_one(monkeypatch, wish, usable, gpus, device):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: usable)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    assert choose_device([Offer.here(wish, 1)], 0) == torch.device(device)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_real_gpu_is_chosen_and_holds_a_tensor():
    assert torch.ones(1, device=choose_device([Offer.here("auto", 1)], 0)).is_cuda
