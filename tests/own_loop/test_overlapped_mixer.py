"""`Mixer(overlap=True)` on real ranks."""

import io
import sys
import threading
from copy import deepcopy
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from support.forking import fork_ranks
from support.parts import Awkward, draw
from support.ranks import join, run_ranks
from support.training import PRINCIPALS
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import elmix
from elmix.core.serialization import pack, unpack
from elmix.mixing.late import DAMPING
from elmix.own_loop import connection
from elmix.principals.fedavg import FedAvg

RANKS = 3
KERNEL = {"principal": "kernel", "side": [0.0, 1.0, 2.0], "bandwidth": 1.0, "overlap": True}
FEDAVG = {"principal": "fedavg", "overlap": True}
WAYS = {
    **{name: {"principal": name} for name in PRINCIPALS},
    "sharded": {"principal": "heldout", "exchange": "sharded"},
    "sites": {"principal": "heldout", "heldout_at": "sites", "exchange": "sharded"},
    "masked": {"principal": "fedavg", "privacy": {"sums": "masked"}},
}


def net():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))


def values(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


def fit(model, rank, steps, mixer=None):
    """Returns what each `step` returned."""
    x, y = draw(20, rank)
    mixed = []
    for _ in range(steps):
        model.zero_grad()
        (model(x) - y).square().mean().backward()
        for parameter in model.parameters():
            if parameter.grad is not None:
                parameter.data -= 0.05 * parameter.grad
        mixed.append(mixer and mixer.step())
    return mixed


def late(rank):
    """The values before and after each of two steps that are due, and after `join`."""
    model, seen, mixed = net(), [], []
    mixer = elmix.Mixer(model, **KERNEL)
    with mixer.join():
        for _ in range(2):
            fit(model, rank, 2)
            seen.append(values(model))
            mixed.append(mixer.step())
            seen.append(values(model))
            dist.all_reduce(total := torch.ones(1))  # the loop's own, beside the mix
            assert total == RANKS
    return torch.stack([*seen, values(model)]), mixed, mixer.p


def resumed(rank, way):
    def start():
        torch.manual_seed(rank)
        model = Awkward()
        model.frozen.load_state_dict({"weight": torch.eye(5, 3), "bias": torch.zeros(5)})
        return model, elmix.Mixer(model, heldout=draw(12, 9), every=2, overlap=True, **WAYS[way])

    model, mixer = start()
    fit(model, rank, 5, mixer)
    torch.save(
        (model.state_dict(), mixer.state_dict(), torch.get_rng_state()), file := io.BytesIO()
    )
    ends = []
    for _ in range(2):
        mixed = fit(model, rank, 1, mixer), mixer.p
        fit(model, rank, 2, mixer)
        mixer.mix()
        ends.append(pack((mixed, dict(model.state_dict()))))
        if len(ends) == 1:
            weights, state, stream = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
            model, mixer = start()
            model.load_state_dict(weights)
            mixer.load_state_dict(state)
            torch.set_rng_state(stream)
    return ends, mixed[0], state["format"], mixer.state_dict()["format"]


def broken(rank):
    model = net()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    optimizer.state["stale"] = 1
    mixer, left_out = elmix.Mixer(model, **FEDAVG, local="2.*", optimizer=optimizer), []
    if rank == 1:
        model[2].weight.data.fill_(torch.nan)
    for _ in range(3):
        fit(model, rank, 1, mixer)
        left_out.append(mixer.left_out)
    finite = bool(values(model).isfinite().all())
    model[0].weight.data.fill_(torch.nan)
    mixer.step()
    assert "in_flight" not in mixer.state_dict()
    with pytest.raises(elmix.Diverged):
        mixer.step()
    return left_out, finite, len(optimizer.state)


def changed(rank):
    model = net()
    model[0].requires_grad_(False)
    mixer = elmix.Mixer(model, **FEDAVG)
    fit(model, rank, 1, mixer)
    model.requires_grad_()
    fit(model, rank, 1, mixer)
    model[2] = nn.Linear(4, 2)
    mixed = fit(model, rank, 2, mixer)
    mixer.mix()
    return mixed, values(model)


def with_ddp(rank, pair):
    model = net()
    model[0].requires_grad_(False)
    wrapped = DistributedDataParallel(model, process_group=pair) if rank else model
    mixer, seen = elmix.Mixer(wrapped, **FEDAVG), []
    with mixer.join():
        fit(wrapped, rank, 1, mixer)
        seen.append(values(model))
        fit(wrapped, rank, 2 if rank else 0, mixer)
        seen.append(values(model))
    for trains in (True, False):
        model[0].requires_grad_(trains)
        mixer.step()
    mixer.mix()
    return torch.stack([*seen, values(model)])


def uneven(rank):
    model = net()
    mixer = elmix.Mixer(model, **FEDAVG)
    for batches in ([1, 2, 4], [3, 1, 1]):
        fit(model, rank, batches[rank], mixer)
        dist.all_reduce(total := torch.ones(1))
        assert total == RANKS
    with mixer.join():
        fit(model, rank, 1, mixer)
    mixer.mix()
    return values(model)


def on_each_rank(folder):
    rank, pair = join().rank, dist.new_group([1, 2])
    connection.TICK = 0.05
    found = {case.__name__: case(rank) for case in (late, broken, changed, uneven)}
    found |= {way: resumed(rank, way) for way in WAYS} | {"ddp": with_ddp(rank, pair)}
    (folder / str(rank)).write_bytes(pack(found))
    # The process must end, though mixes are in flight and one of them will never be answered.
    fit(model := net(), rank, 1 + (rank == 1), elmix.Mixer(model, **FEDAVG))
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("overlap")
    run_ranks(1, __file__, folder)
    ranks = [unpack((folder / str(rank)).read_bytes()) for rank in range(RANKS)]
    return {case: [rank[case] for rank in ranks] for case in ranks[0]}


def test_an_aggregate_corrects_the_model_one_mix_later_and_join_waits_for_the_last(found):
    seen, mixed, (p, *_) = zip(*found["late"], strict=True)
    sent, untouched, trained, corrected, last = torch.stack(seen, 1)
    assert mixed == ([False, True],) * RANKS and torch.equal(sent, untouched)
    torch.testing.assert_close(corrected, trained + DAMPING * (p.float() @ sent - sent))
    torch.testing.assert_close(last, p.float() @ corrected)


@pytest.mark.parametrize("way", WAYS)
def test_a_state_with_a_mix_in_flight_resumes_exactly(found, way):
    for (unbroken, again), *rest in found[way]:
        assert unbroken == again and rest == [[True], 3, 2]


def test_a_broken_site_gets_the_aggregate_itself(found):
    assert found["broken"] == [([[], [1], []], True, int(rank != 1)) for rank in range(RANKS)]


def test_a_model_may_change_while_a_mix_is_in_flight(found):
    for mixed, end in found["changed"]:
        assert mixed == [True, True] and torch.equal(end, found["changed"][0][1])


def test_the_replicas_of_a_site_stay_alike(found):
    alone, first, second = found["ddp"]
    assert torch.equal(first, second) and torch.equal(alone[-1], first[-1])
    assert not torch.equal(alone[0], first[0])


def test_uneven_loops_and_their_own_collectives_do_not_block_each_other(found):
    first, *others = found["uneven"]
    assert all(torch.equal(first, other) for other in others)


def test_step_returns_while_the_principal_decides():
    returned = threading.Event()

    class Waits(FedAvg):
        def decide(self, evidence):
            assert returned.wait(60)
            return super().decide(evidence)

    mixer = elmix.Mixer(net(), Waits, overlap=True)
    assert not mixer.step()
    returned.set()
    assert mixer.step()


def test_states_with_and_without_overlap():
    plain, mixer = elmix.Mixer(net(), "fedavg"), elmix.Mixer(net(), **FEDAVG)
    plain.step()
    mixer.step()
    with pytest.raises(elmix.InputError, match="needs overlap=True"):
        plain.load_state_dict(deepcopy(mixer.state_dict()))
    mixer.load_state_dict(plain.state_dict())
    assert [mixer.step(), mixer.step()] == [False, True]


def test_a_model_that_cannot_be_copied_is_refused():
    model = net()
    model.lock = threading.Lock()
    with pytest.raises(elmix.InputError, match="deepcopy fails"):
        elmix.Mixer(model, **FEDAVG)


if __name__ == "__main__":
    import elmix.mixer

    fork_ranks(RANKS, on_each_rank, Path(sys.argv[1]))
