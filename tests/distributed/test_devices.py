import logging

import pytest
import torch

from elmix.distributed.devices import Offer, choose_devices, lone_device
from elmix.errors import InputError


@pytest.mark.parametrize(
    ("offers", "device", "backend", "logged"),
    [
        ([Offer("auto", 2, 2, True)] * 2, "cuda:1", "nccl", "2 ranks with NCCL"),
        ([Offer("auto", 1, 2, True)] * 2, "cuda:0", "gloo", "gloo (2 ranks share 1 GPU)"),
        ([Offer("auto", 2, 2, False)] * 2, "cuda:1", "gloo", "torch has no NCCL"),
        ([Offer("cuda", 2, 2, True, "min_sites")] * 2, "cuda:1", "gloo", "min_sites needs gloo"),
        ([Offer("auto", 2, 2, True), Offer("auto", 1, 2, True)], "cuda:1", "gloo", "on rank 1"),
        ([Offer("auto", 4, 1, True), Offer("auto", 0, 1, True)], "cpu", "gloo", "no GPU on rank 1"),
        ([Offer("cpu", 2, 2, True)] * 2, "cpu", "gloo", "device=cpu"),
    ],
)
def test_all_ranks_choose_alike(caplog, offers, device, backend, logged):
    with caplog.at_level(logging.INFO, "elmix"):
        devices = choose_devices(offers, rank=0, local_rank=1)
    assert (devices.compute, devices.backend) == (torch.device(device), backend)
    assert logged in caplog.text


def test_the_demos_six_ranks_are_dealt_among_four_gpus():
    offers = [Offer("cuda", 4, 6, True)] * 6
    chosen = [choose_devices(offers, rank, rank) for rank in range(6)]
    assert [devices.compute.index for devices in chosen] == [0, 1, 2, 3, 0, 1]
    assert {devices.exchange.type for devices in chosen} == {"cpu"}


def test_cuda_is_never_quietly_replaced():
    with pytest.raises(InputError, match="device=cuda, but torch sees no GPU on rank 1"):
        choose_devices([Offer("cuda", 2, 1, True), Offer("auto", 0, 1, True)], 0, 0)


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
    assert lone_device(wish) == torch.device(device)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_real_gpu_is_chosen_and_holds_a_tensor():
    assert torch.ones(1, device=lone_device("auto")).is_cuda
