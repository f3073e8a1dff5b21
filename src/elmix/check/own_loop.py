"""Checks of `Mixer`. Each is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from elmix.check.outcomes import Skipped, Wrong, require_close
from elmix.core.accelerator import as_current, gpu_module
from elmix.core.logs import without_logs
from elmix.distributed.group import Group
from elmix.distributed.session import Session
from elmix.mixer import Mixer

_ROUNDING = 1e-5  # float32 stays well below this, and TF32 well above


def mixer(session: Session) -> None:
    """With TF32 allowed, and with a default device. The current GPU is a neighbour's."""
    group, device, mixes = session.group, session.group.compute_device, []
    module = gpu_module(device)
    neighbour = module and torch.device(device.type, (device.index + 1) % module.device_count())
    rows = _rows(group.rank, torch.device("cpu"))
    with _tf32(), device, as_current(neighbour or device):
        exchange: Any
        for exchange in ("all_gather", "sharded"):
            model = _model(device)
            mixing = _by_kernel(model, group.size, exchange=exchange)
            mixes.append(_mix_once(group, model, mixing, group.rank))
        model = _model(device)
        mixing = Mixer(model, "heldout", heldout=rows, heldout_at="sites")
        _fit(model, group.rank, 2, mixing)
    for before, p, after in mixes:
        require_close(after, p[group.rank] @ before, _ROUNDING, "the aggregate against Pθ")
    if mixing.left_out:
        raise Wrong(f"the heldout principal left out sites {mixing.left_out}")


def overlap(session: Session) -> None:
    """With TF32 allowed, and with a collective of the loop's own while the mix travels."""
    group = session.group
    model, total = _model(group.compute_device), torch.ones(1, device=group.device)
    with _tf32():
        mixing = _by_kernel(model, group.size, overlap=True)
        with mixing.join():
            _fit(model, group.rank, 1, mixing)
            sent = _values(model)
            dist.all_reduce(total)
            _fit(model, group.rank, 3)
            since = _values(model) - sent
    after = _values(model) - since
    with without_logs():  # the longer loops skip mixes
        _fit(model, group.rank, 1 + 2 * group.rank, mixing)
        dist.all_reduce(total)
        total.item()
        mixing.mix()
    before, p = torch.stack(group.all_gather(sent)), group.broadcast(mixing.p)
    require_close(after, p[group.rank] @ before, _ROUNDING, "the late aggregate against Pθ")


def uneven_batches(session: Session) -> None:
    """First inside `join`, and then without it, where the longer loops skip mixes."""
    group = session.group
    model, total = _model(group.compute_device), torch.ones(1, device=group.device)
    mixing, batches = _by_kernel(model, group.size), 1 + group.rank
    with mixing.join():
        joined = _fit(model, group.rank, batches, mixing)
    with without_logs():
        unjoined = _fit(model, group.rank, batches, mixing)
        dist.all_reduce(total)
    before, p, after = _mix_once(group, model, mixing, group.rank)
    if (joined, unjoined, total.item()) != (batches, 1, group.size):
        raise Wrong(f"{joined} and {unjoined} of {batches} steps mixed; the sum is {total.item()}")
    require_close(after, p[group.rank] @ before, _ROUNDING, "the aggregate against Pθ")


def site_of_several_gpus(session: Session) -> None:
    """The last two ranks are one site."""
    group = session.group
    if group.size < 3:
        raise Skipped("it needs three GPUs")
    sites = group.size - 1
    site, pair = min(group.rank, sites - 1), dist.new_group([sites - 1, sites])
    model = _model(group.compute_device)
    if site == sites - 1:
        model = nn.parallel.DistributedDataParallel(model, process_group=pair)
    mixing = _by_kernel(model, sites)
    with mixing.join():
        _fit(model, group.rank, 1 + site, mixing)
    before, p, after = _mix_once(group, model, mixing, group.rank)
    require_close(before[-1], before[-2], _ROUNDING, "the site's two replicas")
    require_close(after, p[site] @ before[:sites], _ROUNDING, "the aggregate against Pθ")


def _model(device: torch.device) -> nn.Module:
    return nn.Sequential(nn.Linear(16, 64), nn.Tanh(), nn.Linear(64, 1)).to(device)


def _rows(seed: int, device: torch.device) -> tuple[Tensor, Tensor]:
    x = torch.randn(32, 16, generator=torch.Generator().manual_seed(seed), device="cpu").to(device)
    return x, x[:, seed : seed + 1]


def _by_kernel(model: nn.Module, sites: int, **options: Any) -> Mixer:
    """Each site gets its own row of P, so that a mix-up shows."""
    return Mixer(model, "kernel", side=list(range(sites)), bandwidth=1.0, **options)


def _fit(model: nn.Module, seed: int, steps: int, mixing: Mixer | None = None) -> int:
    """Returns how many of the steps mixed."""
    x, y = _rows(seed, next(model.parameters()).device)
    mixes = 0
    for _ in range(steps):
        model.zero_grad()
        (model(x) - y).square().mean().backward()
        for parameter in model.parameters():
            parameter.data -= 0.1 * parameter.grad  # type: ignore[operator]
        mixes += bool(mixing and mixing.step())
    return mixes


def _mix_once(
    group: Group, model: nn.Module, mixing: Mixer, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Step and mix. Returns every rank's parameters before the mix, P, and this rank's after it."""
    _fit(model, seed, 1)
    before = _values(model)
    mixing.mix()
    with torch.device("cpu"):
        return torch.stack(group.all_gather(before)), group.broadcast(mixing.p), _values(model)


def _values(model: nn.Module) -> Tensor:
    return nn.utils.parameters_to_vector(model.parameters()).detach().cpu().double()


@contextmanager
def _tf32() -> Iterator[None]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)
