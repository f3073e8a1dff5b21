"""`Mixer` in loops that change their model, differ in length or use DDP, on real ranks."""

import logging
import os
import re
import runpy
import sys
from copy import deepcopy
from logging.handlers import BufferingHandler
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from support.forking import fork_ranks
from support.parts import draw
from support.ranks import join, run_ranks
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import elmix
from elmix.core.serialization import pack, unpack
from elmix.distributed.group import Group
from elmix.distributed.transport import Transport
from elmix.own_loop import connection

RANKS = 3
EXAMPLES = Path(__file__).parents[2] / "examples"
TRAINERS = ("hugging_face_trainer", "lightning_trainer")
LOG = BufferingHandler(1000)
JUDGES = {
    "fedavg": {"principal": "fedavg"},
    "rank 0": {"principal": "heldout"},
    "sent inputs": {"principal": "heldout", "exchange": "sharded"},
    "sites": {"principal": "heldout", "heldout_at": "sites"},
    "sharded sites": {"principal": "heldout", "heldout_at": "sites", "exchange": "sharded"},
}


def net(outputs=1, width=4, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, outputs))


def values(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


def fit(model, rank, steps, mixer=None):
    """Returns the number of steps that mixed."""
    x, y = draw(20, rank)
    mixes = 0
    for _ in range(steps):
        model.zero_grad()
        (model(x) - y).square().mean().backward()
        for parameter in model.parameters():
            if parameter.grad is not None:
                parameter.data -= 0.05 * parameter.grad
        mixes += bool(mixer and mixer.step())
    return mixes


def refusal(action):
    try:
        action()
    except elmix.ElmixError as error:
        return str(error)


def logged():
    text = "\n".join(record.getMessage() for record in LOG.buffer)
    LOG.flush()
    return text


def swap_on_rank_one(model, rank):
    if rank == 1:
        model[2] = deepcopy(model[2])


def widen(model, rank):
    model[0], _, model[2] = net(width=6)


def move_in_each_forward_pass(model, rank):
    def move(layer, inputs):
        layer.weight.data = layer.weight.data.clone()

    model[0].register_forward_pre_hook(move)


CHANGES = {
    "moving": move_in_each_forward_pass,
    "unfrozen": lambda model, rank: model.requires_grad_(),
    "added": lambda model, rank: model.append(nn.Linear(1, 1)),
    "swapped": swap_on_rank_one,
    "widened": widen,
    "assigned": lambda model, rank: model.load_state_dict(net(seed=1).state_dict(), assign=True),
}
CHANGED = [(change, "fedavg") for change in CHANGES if change != "widened"]
CHANGED += [("moving", "sent inputs"), *(("widened", judge) for judge in JUDGES)]


def changed(rank, change, judge):
    model = net()
    model[0].requires_grad_(change != "unfrozen")
    mixer = elmix.Mixer(model, heldout=draw(12, 9), **JUDGES[judge])
    fit(model, rank, 1, mixer)
    CHANGES[change](model, rank)
    fit(model, rank, 2)
    before = values(model)
    mixer.mix()
    return before, values(model), mixer.p


def changed_on_one_rank(rank):
    model = net()
    model[0].requires_grad_(False)
    mixer = elmix.Mixer(model, "fedavg")
    fit(model, rank, 2)
    model[0].requires_grad_(rank == 2)
    before, error = values(model), refusal(mixer.mix)
    kept = torch.equal(before, values(model))
    model[0].requires_grad_(False)
    mixer.mix()
    return error, kept, values(model)


def frozen_later(rank):
    model = net()
    mixer = elmix.Mixer(model, "kernel", side=[0.0, 1.0, 2.0], bandwidth=0.5)
    fit(model, rank, 2)
    model[0].requires_grad_(False)
    mixer.mix()
    frozen = values(model[0])
    fit(model, rank, 2, mixer)
    still = torch.equal(frozen, values(model[0]))
    model[0].requires_grad_(True)  # it trains between two mixes, as half of a GAN does
    fit(model, rank, 1)
    model[0].requires_grad_(False)
    before = values(model)
    mixer.mix()
    return still, (before, values(model), mixer.p)


def channels_last(rank):
    torch.manual_seed(rank)
    model = nn.Conv2d(3, 2, 2)
    mixer = elmix.Mixer(model, "fedavg")
    if rank:
        model.to(memory_format=torch.channels_last)
    model.weight.data += torch.randn(2, 3, 2, 2)
    before, strides = values(model), model.weight.stride()
    mixer.mix()
    return model.weight.stride() == strides, (before, values(model), mixer.p)


def resumed(rank):
    options = {"principal": "kernel", "side": [0.0, 1.0, 2.0], "bandwidth": 0.5}
    model = net()
    mixer = elmix.Mixer(model, **options)
    fit(model, rank, 3, mixer)
    state, found = mixer.state_dict(), {}
    old = {key: value for key, value in state.items() if key != "model"} | {"format": 1}
    for order in ("model first", "mixer first", "format 1"):
        again = net(seed=rank) if order == "mixer first" else deepcopy(model)
        mixer = elmix.Mixer(again, **options)
        if order == "mixer first":
            again.load_state_dict(model.state_dict())
        logged()
        mixer.load_state_dict(old if order == "format 1" else state)
        found[order] = torch.equal(values(again), values(model)), "load it again" in logged()
        mixer.step()
        assert "been trained" not in logged()
    fresh, saved = nn.Linear(8, 8), nn.Linear(8, 8)
    nn.init.normal_(fresh.weight, generator=torch.Generator().manual_seed(rank))
    nn.init.normal_(saved.weight, generator=torch.Generator().manual_seed(9))
    saved.weight.data += 0.3 * fresh.weight.data
    for name, own in {"fresh": fresh, "no state": saved}.items():
        elmix.Mixer(own, "fedavg").step()
        found[name] = "been trained" in logged()
    return found


def wrapped_later(rank, pair):
    model = net()
    earlier = DistributedDataParallel(model)
    fit(earlier, rank, 1)
    mixer = elmix.Mixer(model, "fedavg")
    errors = [refusal(mixer.mix)]
    trainer = nn.Sequential(model)
    fit(DistributedDataParallel(trainer, process_group=pair) if rank else model, rank, 1)
    errors.append(refusal(mixer.mix))
    errors.append(refusal(lambda: elmix.Mixer(earlier, "fedavg")))
    half = DistributedDataParallel(model, process_group=pair) if rank else None
    errors.append(refusal(lambda: elmix.Mixer(half if rank == 1 else model, "fedavg")))
    return errors


def two_sites(rank, pair, exchange):
    """Ranks 1 and 2 are one site, which has twice the batches and unfreezes on the way."""
    model = net(seed=rank)
    model[0].requires_grad_(False)
    wrapped = DistributedDataParallel(model, process_group=pair) if rank else model
    rows = {"heldout": draw(12, rank), "heldout_at": "sites"}
    mixer = elmix.Mixer(wrapped, "heldout", exchange=exchange, every=2, **rows)
    with mixer.join():
        fit(wrapped, rank, 4 if rank else 2, mixer)
    fit(wrapped, rank, 1)
    model.requires_grad_()
    before = values(model)
    mixer.mix()
    after, p = values(model), mixer.p
    model[2].weight.data.fill_(torch.nan if rank else 1.0)
    mixer.mix()
    return before, after, p, mixer.left_out, values(model)


def joined(rank):
    model = net()
    mixer, mixes = elmix.Mixer(model, "fedavg", every=2), []
    for _ in range(2):
        with mixer.join():
            mixes.append(fit(model, rank, [2, 0, 6][rank], mixer))
        dist.barrier()
    return mixes, values(model), mixer.p, mixer.state_dict()["rounds"]


def uneven(rank, batches, judge):
    model = net()
    mixer, mixes = elmix.Mixer(model, heldout=draw(12, 9), every=2, **JUDGES[judge]), []
    for _ in range(2):
        mixes.append(fit(model, rank, batches[rank], mixer))
        dist.all_reduce(total := torch.ones(1))
        assert total == RANKS
    before = values(model)
    mixer.mix()
    return mixes, logged(), (before, values(model), mixer.p)


def uneven_on_macos(rank):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(connection, "can_abort", lambda: False)
        patch.setattr(Transport, "abort", lambda self: None)
        return uneven(rank, [2, 4, 6], "fedavg")


def left_early(rank):
    model = net()
    mixer = elmix.Mixer(model, "fedavg")
    return refusal(lambda: fit(model, rank, 1 + (rank == 1), mixer))


def collectives_of_a_mix():
    mixer, names, run = elmix.Mixer(net(), "fedavg"), [], Group._run
    Group._run = lambda self, name, *rest: names.append(name) or run(self, name, *rest)
    mixer.step()
    Group._run = run
    return names


def own_heads(rank, exchange):
    model, (x, y) = net(outputs=2 + rank, seed=rank), draw(30, rank, outputs=2 + rank)
    rows = {"heldout": (x, y.argmax(1)), "local": "2.*", "exchange": exchange}
    error = refusal(lambda: elmix.Mixer(model, "heldout", heldout_sites=[0] * 30, **rows))
    mixer = elmix.Mixer(model, "heldout", **rows)
    fit(model, rank, 2)
    body, head = values(model[0]), values(model[2])
    mixer.mix()
    return error, torch.equal(head, values(model[2])), (body, values(model[0]), mixer.p)


def under_a_default_device(rank):
    model, seen, rows = net(), set(), draw(12, 9)
    model[1].register_forward_hook(lambda *_: seen.add(torch.empty(0).device.type))
    with torch.device("meta"):
        mixer = elmix.Mixer(model, "heldout", heldout=rows, heldout_at="sites")
        model[2].bias.data += rank
        before = values(model)
        mixer.mix()
        mixer.load_state_dict(mixer.state_dict())
    return sorted(seen), (before, values(model), mixer.p)


def on_each_rank(folder):
    rank, pair = join().rank, dist.new_group([1, 2])
    logging.getLogger("elmix").addHandler(LOG)
    connection.TICK = 0.05
    found = {case: changed(rank, *case) for case in CHANGED}
    for case in (changed_on_one_rank, frozen_later, channels_last, resumed, joined):
        found[case.__name__] = case(rank)
    found["default device"] = under_a_default_device(rank)
    found["collectives"] = collectives_of_a_mix()
    found["wrapped later"] = wrapped_later(rank, pair)
    for exchange in ("all_gather", "sharded"):
        found["two sites", exchange] = two_sites(rank, pair, exchange)
        found["own heads", exchange] = own_heads(rank, exchange)
    found["uneven", "fedavg"] = uneven(rank, [2, 4, 6], "fedavg")
    found["uneven", "sent inputs"] = uneven(rank, [4, 4, 0], "sent inputs")
    found["uneven", "macOS"] = uneven_on_macos(rank)
    found["bad on one"] = refusal(lambda: elmix.Mixer(net(), "fedavg", local="2.*x"[: 2 + rank]))
    found["left early"] = left_early(rank)
    (folder / str(rank)).write_bytes(pack(found))


def run_example(name, folder):
    with (folder / f"{name}.{join().rank}").open("w") as sys.stdout:
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    sys.stdout = sys.__stdout__


def run_all(folder):
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", CUDA_VISIBLE_DEVICES="")
    os.chdir(folder)
    # These take longer than all the rest, so the ranks inherit them.
    import lightning  # noqa: F401
    from transformers import BertForSequenceClassification, Trainer  # noqa: F401

    import elmix.mixer  # noqa: F401

    fork_ranks(RANKS, on_each_rank, folder)
    for name in TRAINERS:
        fork_ranks(2, run_example, name, folder)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own_loop")
    run_ranks(1, __file__, folder)
    return folder


@pytest.fixture(scope="module")
def found(folder):
    """Each case's results, by rank."""
    ranks = [unpack((folder / str(rank)).read_bytes()) for rank in range(RANKS)]
    return {case: [rank[case] for rank in ranks] for case in ranks[0]}


def assert_mixed(results):
    before, after, (p, *_) = zip(*results, strict=True)
    assert not torch.equal(before[0], before[1])
    torch.testing.assert_close(torch.stack(after), p.float() @ torch.stack(before))


def assert_alike(tensors):
    first, *others = tensors
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.parametrize("case", CHANGED, ids=str)
def test_a_changed_model_is_mixed_as_it_now_is(found, case):
    assert_mixed(found[case])


def test_a_change_at_one_site_stops_all_and_can_be_undone(found):
    for error, kept, _ in found["changed_on_one_rank"]:
        assert '"0.weight" is (4, 3) float32 frozen on rank 0' in error and "same change" in error
        assert kept
    assert_alike(result[2] for result in found["changed_on_one_rank"])


def test_a_parameter_that_was_frozen_later_is_mixed_only_if_it_has_moved(found):
    assert all(still for still, _ in found["frozen_later"])
    assert_mixed(mix for _, mix in found["frozen_later"])


def test_each_site_keeps_its_memory_format(found):
    assert all(kept for kept, _ in found["channels_last"])
    assert_mixed(mix for _, mix in found["channels_last"])


def test_a_saved_model_may_be_loaded_before_or_after_the_mixer_is_made(found):
    for rank, orders in enumerate(found["resumed"]):
        assert orders["model first"] == orders["mixer first"] == (True, False)
        assert orders["format 1"] == (rank == 0, rank > 0)  # it cannot tell, and so it warns
        assert (orders["fresh"], orders["no state"]) == (False, rank > 0)


def test_ddp_between_sites_stops_every_rank_but_only_if_it_is_used(found):
    for unused, later, over_all, half in found["wrapped later"]:
        assert unused is None
        assert "rank 1 with those of rank 2" in later and "devices=1" in later
        assert "keeps all ranks equal" in over_all
        assert "both must give it the wrapper" in half


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
def test_the_ranks_of_a_ddp_wrapper_are_one_site(found, exchange):
    alone, first, second = results = found["two sites", exchange]
    assert_mixed([alone[:3], first[:3]])
    assert torch.equal(first[1], second[1])
    assert [result[3] for result in results] == [[1]] * RANKS
    assert_alike(result[4] for result in results)


def test_a_finished_site_keeps_answering_and_adds_nothing_stale(found):
    mixes, models, (p, *_), rounds = zip(*found["joined"], strict=True)
    assert mixes == ([1, 1], [0, 0], [3, 3]) and rounds == (6, 6, 6)
    assert p.tolist() == [pytest.approx([0, 0, 1])] * RANKS
    assert_alike(models)


@pytest.mark.parametrize(
    ("judge", "mixes", "warned"),
    [
        ("fedavg", 1, [False, True, True]),
        ("macOS", 1, [False, True, True]),
        ("sent inputs", 0, [True, True, False]),
    ],
)
def test_a_site_skips_the_mixes_that_another_cannot_come_to(found, judge, mixes, warned):
    counts, logs, last = zip(*found["uneven", judge], strict=True)
    assert counts == ([mixes, mixes],) * RANKS
    assert ["mixer.join()" in text for text in logs] == warned
    assert_mixed(last)


def test_a_site_that_is_left_alone_is_told_the_remedy(found):
    first, second, third = found["left early"]
    assert first is third is None and "mixer.join()" in second


def test_an_ordinary_mix_takes_three_collectives(found):
    assert found["collectives"] == [["all_gather_into", "gather", "scatter"]] * RANKS


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
def test_sites_with_heads_of_different_sizes_share_their_body(found, exchange):
    errors, kept, mixes = zip(*found["own heads", exchange], strict=True)
    assert all("leave out heldout_sites" in error for error in errors) and all(kept)
    assert_mixed(mixes)


def test_a_bad_argument_on_some_ranks_stops_all(found):
    assert all("matches none" in error for error in found["bad on one"])


def test_only_the_model_sees_the_default_device(found):
    assert [seen for seen, _ in found["default device"]] == [["meta"]] * RANKS
    assert_mixed(mix for _, mix in found["default device"])


@pytest.mark.parametrize("name", TRAINERS)
def test_a_trainers_sites_learn_and_share(folder, name):
    printed = "".join((folder / f"{name}.{rank}").read_text() for rank in range(2))
    errors = [float(error) for error in re.findall(r"test error: (.*)", printed)]
    assert len(errors) == 2 and max(errors) < 0.1  # guessing gives 0.5
    assert float(re.search(r"weights of site 0: \S+ (.*)", printed)[1]) > 0.1
    assert (EXAMPLES / f"{name}.py").read_text().count("# elmix") <= 10


if __name__ == "__main__":
    run_all(Path(sys.argv[1]))
