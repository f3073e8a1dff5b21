"""What masked sums need of a run, on real ranks with one file a site."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support.ranks import join, run_ranks
from support.training import make, own, run, thetas

import elmix
from elmix.commands.compose import compose_config
from elmix.core.serialization import pack, unpack
from elmix.distributed.group import Group
from elmix.evaluation.dependence import rows_are_linked
from elmix.federation.sums import Sums
from elmix.training.loop import Training

MASKED = {"privacy": {"sums": "masked"}}
AVERAGING = {
    "plain model": {},
    "buffers": {"model": own("Awkward")},
    "some rest": {"participation": 0.9, "agents": 9},
    "one breaks": {"corrupt": {"sites": ["1"], "updates": "nan"}},
    "settles": {"rounds": 40, "model": "linear", "agent": {"batch_size": None}}
    | {"stop": {"tolerance": 0.01, "patience": 2}},
}
TABLES = {"enough": [400] * 3, "few rows": [20] * 3, "small": [70] * 3, "lopsided": [3000, 60, 60]}
TABLES["four"] = [20] * 4
REFUSED = {
    "few rows": ("few rows", [], "too few rows for the model's width"),
    "lopsided": ("lopsided", [], "too few rows for the model's width"),
    "two on a rank": ("four", [], "give each site a rank of its own"),
    "small batches": ("enough", ["agent.batch_size=8"], "agent.batch_size at auto"),
    "one breaks": ("enough", ["corrupt.sites=[s0]", "corrupt.updates=nan"], "only two sites"),
    "two take part": ("enough", ["participation=0.6", "agent.catch_up=false"], "only two sites"),
    "sees models": ("enough", ["principal=moments"], "must see each site's model"),
}


def averaged(case, group=None, **settings):
    training = make(group, principal="fedavg", heldout_at="sites", **AVERAGING[case], **settings)
    run(training)
    return thetas(training), training.round


def fitting(folder, table, *keys, group=None):
    keys = [
        "experiment=auto",
        "data=table",
        f"data.path='{folder}/{table}'",
        "data.target=y",
        *keys,
    ]
    return Training(compose_config([*keys, "rounds=2", "agent.shared_steps=2"]), group or Group())


def with_mixer(group, principal, **settings):
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 1)
    mixer = elmix.Mixer(model, principal, samples=group.rank + 1, **settings)
    with torch.no_grad():
        model.weight += group.rank
    mixer.mix()
    return model.weight.detach().clone()


def on_each_rank(folder):
    group, found, sent = join(), {}, []
    total = Sums.total
    Sums.total = lambda self, what, shares: sent.append(what) or total(self, what, shares)
    gathering, Group.all_gather_into = Group.all_gather_into, None  # no model may go that way
    found["averaged"] = {case: averaged(case, group, **MASKED) for case in AVERAGING}
    found["mixer"] = [with_mixer(group, "fedavg", **MASKED)]
    Group.all_gather_into = gathering
    found["mixer"].append(with_mixer(group, "fedavg"))

    group.spans_machines = True
    for case, (table, keys, _) in REFUSED.items():
        sent.clear()
        with pytest.raises(elmix.InputError) as caught:
            run(fitting(folder, table, *keys, group=group))
        found[case] = str(caught.value), "gradient" in sent
    run(small := fitting(folder, "small", group=group))
    found["width"] = small.agents.flat.template.second.shape[-1]
    sampled = fitting(folder, "enough", "participation=0.3", group=group)
    run(sampled)
    found["sampled"] = sampled.round
    both = [fitting(folder, table, group=group) for table in ("same days", "enough")]
    found["linked"] = [rows_are_linked(each.federation, each.agents, each.sums) for each in both]
    group.spans_machines = False
    run(lenient := fitting(folder, "few rows", group=group))
    found["warned"] = list(lenient.sums.exposed.values())
    (folder / f"{group.rank}.found").write_bytes(pack(found))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("masked"), np.random.default_rng(0)
    for table, sizes in TABLES.items():
        (folder / table).mkdir()
        for site, rows in enumerate(sizes):
            x = generator.normal(size=(rows, 6))
            rows = pd.DataFrame(x).add_prefix("x").assign(y=x.sum(1))
            rows.to_csv(folder / table / f"s{site}.csv", index=False)
    (folder / "same days").mkdir()
    days = pd.DataFrame(generator.normal(size=(500, 7)), columns=[*"abcdef", "y"])
    for site in range(3):
        rows = days.sample(frac=1, random_state=site) + 0.05 * generator.normal(size=days.shape)
        rows.to_csv(folder / "same days" / f"s{site}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    run_ranks(3, __file__, folder)
    return [unpack((folder / f"{rank}.found").read_bytes()) for rank in range(3)]


@pytest.mark.parametrize("case", AVERAGING)
def test_masked_averaging_gives_what_plain_averaging_gives(ranks, case):
    expected, rounds = averaged(case)
    found = torch.cat([rank["averaged"][case][0] for rank in ranks])
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)
    assert [rank["averaged"][case][1] for rank in ranks] == [rounds] * 3 and rounds < 40


def test_a_sample_too_small_for_the_masks_does_not_stop_the_run(ranks):
    assert [rank["sampled"] for rank in ranks] == [2] * 3


def test_each_rank_learns_whether_the_sites_rows_are_linked(ranks):
    assert [rank["linked"] for rank in ranks] == [[True, False]] * 3


def test_a_mixer_averages_under_masks(ranks):
    for rank in ranks:
        torch.testing.assert_close(*rank["mixer"])


@pytest.mark.parametrize("principal", ["moments", "heldout", "kernel", "krum", "median"])
def test_a_principal_that_must_see_each_model_refuses_masks(principal):
    reason = f"principal={principal} must see each site's model.*privacy.sums=plain"
    with pytest.raises(elmix.InputError, match=reason):
        make(principal=principal, **MASKED)
    with pytest.raises(elmix.InputError, match=reason):
        elmix.Mixer(torch.nn.Linear(1, 1), principal, **MASKED)


@pytest.mark.parametrize("case", REFUSED)
def test_between_machines_every_rank_refuses_before_a_gradient_is_sent(ranks, case):
    for rank in ranks:
        message, sent = rank[case]
        assert REFUSED[case][2] in message and "privacy.sums=plain" in message and not sent


def test_a_small_federation_gets_a_network_that_its_rows_can_hide(ranks, folder):
    assert [rank["width"] for rank in ranks] == [16] * 3
    assert fitting(folder, "enough").agents.flat.template.second.shape[-1] == 48


def test_on_one_machine_it_only_warns(ranks):
    (warning,) = ranks[1]["warned"]
    assert "too few rows" in warning


def test_batches_are_new_once_a_site_is_lost(folder):
    def next_batches(absent):
        training = fitting(folder, "enough")
        training.group.absent = frozenset(absent)
        training.algorithm._batches.follow_members()
        return json.dumps(
            [a.order.take(a.steps_taken, 1).tolist() for a in training.agents.members]
        )

    assert next_batches([]) == next_batches([])
    assert len({next_batches(absent) for absent in ([], [5], [6])}) == 3


def test_a_doubted_site_is_let_back_in_only_as_far_as_the_others_need_cover(folder):
    batches = fitting(folder, "enough").algorithm._batches
    assert 0.05 < batches.with_cover(np.array([0.5, 0.5, 1e-5]))[2] < 0.3
    assert batches.with_cover(np.array([0.4, 0.3, 0.3])).tolist() == [0.4, 0.3, 0.3]
    assert batches.with_cover(np.array([0.5, 0.5, 0]))[2] == 0, "broken updates stay out"


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]))
