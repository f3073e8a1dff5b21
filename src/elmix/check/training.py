"""Checks of `elmix train`. Each is collective."""

import time
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from elmix.check.outcomes import Skipped, Wrong, require_close
from elmix.commands.compose import compose_config
from elmix.config.components import choose
from elmix.config.schema import Config
from elmix.core.accelerator import full_float32
from elmix.core.heartbeat import heartbeat
from elmix.core.serialization import pack, unpack
from elmix.distributed.group import Group
from elmix.distributed.session import Session
from elmix.distributed.transport import NEVER, PACKET
from elmix.distributed.watchdog import TICK, Limit
from elmix.training.loop import Training

_FEATURES = 8
_STALL = 2.0  # seconds


def messages(session: Session) -> None:
    group = session.group
    ranks = range(group.size)
    long = [bytes([rank]) * (3 * PACKET + rank) for rank in ranks]
    scattered, gathered = group.scatter(long), group.gather(long[group.rank])
    everyone, routed = group.all_gather(group.rank), group.route({0: group.rank})
    expected = (long, {rank: rank for rank in ranks}) if group.is_principal else ([], {})
    if (scattered, everyone) != (long[group.rank], [*ranks]) or (gathered, routed) != expected:
        raise Wrong("a message arrived changed")


def all_gather(session: Session) -> None:
    _as_on_the_cpu(session.group, exchange="all_gather")


def sharded(session: Session) -> None:
    _as_on_the_cpu(session.group, exchange="sharded")


def overlap(session: Session) -> None:
    """The mix runs on a second thread and stream, beside the next round's steps."""
    for exchange in ("all_gather", "sharded"):
        _as_on_the_cpu(session.group, exchange=exchange, overlap=True, rounds=3)


def shared_gpu(session: Session) -> None:
    group = session.group
    if group.device.type == "cpu":
        raise Skipped("the other checks already use gloo")
    store = dist.PrefixStore("check", group.store)
    gloo: Any = dist.ProcessGroupGloo(store, group.rank, group.size, NEVER)
    _as_on_the_cpu(Group(gloo, "cpu", torch.device(group.device.type, 0)), exchange="sharded")


def auto(session: Session) -> None:
    """Its dropout is drawn on the device, so only the size of the error can be compared."""
    small = ["data=synthetic", "data.rows=60", "rounds=1", "agent.shared_steps=3"]
    small += ["measure_alone=false", f"agents={session.group.size}"]
    config = compose_config(["experiment=auto", *small])
    found = _run(Training(config, session.group)).finish()
    if found is not None:
        expected = _run(Training(config, Group())).finish()
        assert expected is not None
        losses = torch.tensor([found.heldout_loss, expected.heldout_loss])
        require_close(losses[0], losses[1], 0.5, "the held-out loss against the CPU's")


def half_precision(session: Session) -> None:
    """Compared with float32 on the same device, which draws the same dropout."""
    ends = {
        precision: _values(_run(_of_network(session.group, precision=precision)))
        for precision in ("float32", "bf16", "fp16")
    }
    for precision in ("bf16", "fp16"):
        require_close(ends[precision], ends["float32"], 0.1, f"{precision} against float32")


def resuming(session: Session) -> None:
    group, adam = session.group, {"_target_": "torch.optim.Adam"}
    first, second = (_of_network(group, optimizer=adam, lr=0.01) for _ in range(2))
    first.step()
    saved = pack((first.agent_states(), first.principal_state() if group.is_principal else None))
    _run(first)
    second.restore(1, *unpack(saved))
    require_close(_values(_run(second)), _values(first), 1e-4, "resumed against unbroken")


def slow_rank(session: Session) -> None:
    """The watchdog ends the run if it takes a rank that waits for one that hangs."""
    group, watchdog = session.group, session.watchdog
    own = torch.tensor([float(group.rank)], device=group.device)
    everyone, usual = own.new_zeros(group.size), watchdog.limit
    group.all_gather(None)
    _keep_busy(3 * TICK)  # until the watchdog has forgotten any earlier pause
    watchdog.limit = Limit("this check's limit", _STALL)
    if group.rank == group.size - 1:
        _keep_busy(2 * _STALL)
    group.all_gather_into(everyone, own)
    arrived = everyone.tolist()
    watchdog.limit = usual
    watchdog.wait_if_ending()
    if arrived != [*range(group.size)]:
        raise Wrong(f"the ranks' numbers arrived as {arrived}")


class Network(nn.Sequential):
    """Has what GPUs treat in their own way: a convolution, batch statistics and dropout."""

    def __init__(self) -> None:
        super().__init__(
            nn.Unflatten(1, (1, _FEATURES)),
            nn.Conv1d(1, 4, 3, padding=1, bias=False),
            nn.BatchNorm1d(4),
            nn.Tanh(),
            nn.Flatten(),
            nn.Linear(4 * _FEATURES, 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(nn.functional.dropout(x, 0.2, self.training))


def _as_on_the_cpu(group: Group, **settings: Any) -> None:
    # Enough agents for vmap on every rank, and one more on the first.
    config = _config(3 * group.size + 1, **settings)
    with full_float32():
        found, expected = _run(Training(config, group)), _run(Training(config, Group()))
    if found.agents.flat.device != group.compute_device:
        raise Wrong(f"the models are on {found.agents.flat.device}")
    hosted = list(found.federation.layout.hosted(group.rank))
    require_close(_values(found), _values(expected)[hosted], 1e-3, "parameters against the CPU's")


def _of_network(group: Group, **agent: Any) -> Training:
    model = {"_target_": f"{__name__}.Network"}
    return Training(_config(group.size, agent, model=model), group)


def _config(agents: int, agent: dict[str, Any] | None = None, **settings: Any) -> Config:
    data = choose("data", "synthetic", rows=60, features=_FEATURES)
    agent = {"local_steps": 2, **(agent or {})}
    return Config.parse({"data": data, "agents": agents, "rounds": 2, "agent": agent, **settings})


def _run(training: Training) -> Training:
    while not training.done:
        training.step()
    return training


def _values(training: Training) -> Tensor:
    """(hosted agents, parameters)"""
    models = training.models().values()
    return torch.stack([nn.utils.parameters_to_vector(m.parameters()).detach() for m in models])


def _keep_busy(seconds: float) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        heartbeat.beat()
        time.sleep(TICK / 4)
