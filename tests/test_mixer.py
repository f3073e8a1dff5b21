import io
import os
import runpy
import sys
from copy import deepcopy
from pathlib import Path

import pytest
import safetensors.torch
import torch
import torch.distributed as dist
from support.parts import Awkward, draw
from support.ranks import join, run_ranks
from support.training import PRINCIPALS
from torch import nn

import elmix
from elmix.core.serialization import pack, unpack
from elmix.principals.base import Decision, Principal

RANKS = 3
EXAMPLE = Path(__file__).parents[1] / "examples" / "own_loop.py"


def descend(model, rank, steps=3):
    x, y = draw(20, rank)
    for _ in range(steps):
        model.zero_grad()
        nn.functional.mse_loss(model(x + rank), y).backward()
        for parameter in model.parameters():
            if parameter.grad is not None:
                parameter.data -= 0.02 * parameter.grad


def awkward_mix(rank, principal, **options):
    torch.manual_seed(0)
    model = Awkward()
    private = {"heldout": draw(12, 9), "side": [0.0, 1.0, 3.0]} if rank == 0 else {}
    mixer = elmix.Mixer(model, principal, samples=rank + 1, **private, **options)
    descend(model, rank, steps=2 + rank)
    before, random_state = deepcopy(model.state_dict()), torch.get_rng_state()
    mixer.mix()
    return {
        "before": dict(before),
        "after": dict(model.state_dict()),
        "p": mixer.p,
        "undisturbed": model.training
        and model.drop.training
        and model.second.weight is model.first.weight
        and torch.equal(random_state, torch.get_rng_state()),
    }


def filled(value, principal="fedavg", dtype=torch.float32, **options):
    model = nn.Linear(3, 1, dtype=dtype)
    nn.init.ones_(model.weight)  # beside a small random start, a large value counts as absurd
    mixer = elmix.Mixer(model, principal, **options)
    model.weight.data = torch.full_like(model.weight, value)  # replaces the view, as users do
    mixer.mix()
    return model.weight[0, 0].item(), mixer.left_out


def judged_at_sites(rank, exchange):
    """Rank 2 has reversed labels, in its training rows and in its own held-out rows."""
    torch.manual_seed(0)
    model, (x, y) = nn.Linear(3, 1), draw(80, rank)
    y = -y if rank == 2 else y
    rows = {"heldout": (x[:40], y[:40]), "heldout_at": "sites"}
    mixer = elmix.Mixer(model, "heldout", exchange=exchange, every=5, **rows)
    for _ in range(50):
        model.zero_grad()
        nn.functional.mse_loss(model(x[40:]), y[40:]).backward()
        for parameter in model.parameters():
            parameter.data -= 0.1 * parameter.grad
        mixer.step()
    return mixer.p, nn.functional.mse_loss(model(x), y).item()


class Follow(Principal):
    def __init__(self, leader):
        self.leader = leader

    def decide(self, evidence):
        p = torch.zeros(RANKS, RANKS, dtype=torch.float64)
        return Decision(p.index_fill(1, torch.tensor(self.leader), 1))


def failure(model, *args, **options):
    try:
        elmix.Mixer(model, *args, **options)
    except elmix.InputError as error:
        return str(error)


def on_each_rank(folder):
    rank = join().rank
    found = {
        (name, way): awkward_mix(rank, name, exchange=way)
        for name in PRINCIPALS
        for way in ("all_gather", "sharded")
    }
    found["local buffers"] = awkward_mix(rank, "moments", buffers="local")
    for way in ("all_gather", "sharded"):
        found["bf16", way] = filled([96.0, 0.375, -96.0][rank], dtype=torch.bfloat16, exchange=way)
        found["fp16", way] = filled(40.0 + rank, "trimmed_mean", torch.float16, exchange=way)
    found["nan"] = filled([1.0, torch.nan, 3.0][rank])
    found["own"] = [filled(float(rank), Follow(2)), filled(float(rank), Follow, leader=1)]
    found["no rows"] = filled([1.0, 50.0, 3.0][rank], samples=int(rank != 1))
    for way in ("all_gather", "sharded"):
        found["own rows", way] = judged_at_sites(rank, way)
    pair = dist.new_group([1, 2])
    found["pair"] = filled(float(rank), group=pair) if rank else None
    torch.manual_seed(rank)
    unseeded = Awkward()
    elmix.Mixer(unseeded, heldout=draw(12, 9)).mix()
    found["unseeded"] = dict(unseeded.state_dict())
    found["errors"] = [
        failure(nn.Linear(3, 1 + rank // 2), "fedavg"),
        failure(nn.Linear(3, 1), "fedavg", every=1 + rank),
        failure(nn.Linear(3, 1), "kernel", side=[1, 2]),
        failure(nn.Linear(3, 1), heldout_at="sites", heldout=(draw(4, 0)[0] / rank, torch.ones(4))),
    ]
    (folder / str(rank)).write_bytes(pack(found))
    runpy.run_path(str(EXAMPLE), run_name="__main__")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mixer")


@pytest.fixture(scope="module")
def example_output(folder):
    return run_ranks(RANKS, __file__, folder)[0]


@pytest.fixture(scope="module")
def ranks(folder, example_output):
    return [unpack((folder / str(rank)).read_bytes()) for rank in range(RANKS)]


def stacked(ranks, case, moment, name):
    return torch.stack([rank[case][moment][name] for rank in ranks])


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
@pytest.mark.parametrize("principal", PRINCIPALS)
def test_each_kind_of_tensor_is_mixed_or_left_as_it_should_be(ranks, principal, exchange):
    case = (principal, exchange)
    p = ranks[0][case]["p"]
    for name in ("second.weight", "head.bias", "norm.running_mean", "norm.running_var"):
        before, after = (
            stacked(ranks, case, when, name).flatten(1) for when in ("before", "after")
        )
        if p is not None:
            torch.testing.assert_close(after, p.float() @ before)
        else:
            assert (after == after[0]).all()
            assert ((before.amin(0) <= after[0]) & (after[0] <= before.amax(0))).all()
    for name in ("frozen.weight", "mask", "calls", "norm.num_batches_tracked"):
        assert torch.equal(
            stacked(ranks, case, "after", name), stacked(ranks, case, "before", name)
        )
    assert stacked(ranks, case, "after", "calls").tolist() == [2, 3, 4]
    assert all(rank[case]["undisturbed"] for rank in ranks)


def test_fedavg_weighs_by_samples(ranks):
    assert ranks[0]["fedavg", "all_gather"]["p"][0].tolist() == pytest.approx([1 / 6, 2 / 6, 3 / 6])


def test_batch_norm_statistics_can_stay_local(ranks):
    for name, stays in (("norm.running_mean", True), ("norm.weight", False)):
        before, after = (
            stacked(ranks, "local buffers", when, name) for when in ("before", "after")
        )
        assert torch.equal(before, after) == stays


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
def test_half_precision_is_summed_in_float32(ranks, exchange):
    assert [rank["bf16", exchange][0] for rank in ranks] == [0.125] * RANKS
    assert [rank["fp16", exchange][0] for rank in ranks] == [41.0] * RANKS


def test_a_nan_rank_gets_the_healthy_aggregate(ranks):
    assert [rank["nan"] for rank in ranks] == [(2.0, [1])] * RANKS


def test_a_users_own_principal_decides(ranks):
    assert [rank["own"] for rank in ranks] == [[(2.0, []), (1.0, [])]] * RANKS


def test_a_rank_with_no_rows_gets_the_others_aggregate(ranks):
    assert [rank["no rows"] for rank in ranks] == [(2.0, [1])] * RANKS


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
def test_each_rank_can_judge_on_rows_of_its_own(ranks, exchange):
    p = ranks[0]["own rows", exchange][0]
    assert p[:2, 2].max() < 0.01 and p[2, 2] > 0.9
    assert all(rank["own rows", exchange][1] < 0.02 for rank in ranks)


def test_it_mixes_over_the_given_group_only(ranks):
    assert [rank["pair"] for rank in ranks] == [None, (1.5, []), (1.5, [])]


def test_all_start_from_rank_zero_but_frozen_parameters_are_not_sent(ranks):
    first, second = ranks[0]["unseeded"], ranks[1]["unseeded"]
    torch.testing.assert_close(first["head.weight"], second["head.weight"])
    assert not torch.equal(first["frozen.weight"], second["frozen.weight"])


def test_disagreement_between_ranks_is_named_on_all(ranks):
    for shape, setting, side, rows in (rank["errors"] for rank in ranks):
        assert '"weight" is (1, 3) float32 on rank 0 and (2, 3) float32 on rank 2' in shape
        assert "every differs" in setting
        assert "2 rows, but there are 3 sites" in side
        assert "infinite values (on site 0)" in rows


def test_the_example_learns_and_shuts_out_its_bad_site(example_output):
    lines = dict(line.split(": ") for line in example_output.splitlines() if ": " in line)
    *honest, wrong = map(float, lines["trust"].split())
    assert float(lines["test error"]) < 0.05
    assert wrong < 0.2 and min(honest) > 0.5
    assert EXAMPLE.read_text().count("# elmix") <= 5


def test_a_lone_process_mixes_on_schedule_and_saves_as_usual(tmp_path):
    model = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 1))
    mixer = elmix.Mixer(model, "heldout", heldout=draw(8, 0), every=2)
    assert [mixer.step() for _ in range(3)] == [False, True, False]
    safetensors.torch.save_model(model, os.fspath(tmp_path / "model"))
    file = io.BytesIO()
    torch.save(mixer.state_dict(), file)
    file.seek(0)
    again = elmix.Mixer(model, "heldout", heldout=draw(8, 0), every=2)
    again.load_state_dict(torch.load(file, weights_only=True))
    assert again.step()
    with pytest.raises(elmix.InputError, match="format 99"):
        again.load_state_dict(mixer.state_dict() | {"format": 99})
    with pytest.raises(elmix.InputError, match="did not come from"):
        again.load_state_dict(model.state_dict())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"principal": "fedavgg"}, 'did you mean "fedavg"'),
        ({"principal": "fedavg", "evry": 2}, "evry: no such key"),
        ({"principal": "fedavg", "every": 0}, "Mixer.every"),
        ({"principal": nn.Linear}, "must be a name or a Principal"),
        ({"principal": Follow(0), "evry": 2}, "evry: no such key"),
        ({}, "needs held-out rows"),
        ({"heldout": draw(4, 0), "heldout_sites": [0, 1, 0, 0]}, "heldout_sites"),
        ({"heldout": (torch.full((2, 3), torch.nan), torch.ones(2))}, "NaN"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    assert cause in failure(nn.Linear(3, 1), **options)


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]))
