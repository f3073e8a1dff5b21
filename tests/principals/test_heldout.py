"""The held-out principal on made-up predictions, and in the real loop."""

import pytest
import torch
from support.linear_sites import K, Linear, alike
from support.principals import started
from support.training import make, run

from elmix.config.components import choose
from elmix.core.serialization import pack, unpack
from elmix.errors import InputError
from elmix.principals.base import Evidence, Holder
from elmix.tasks.task import Task


@pytest.mark.parametrize(("classes", "outputs"), [(False, 1), (False, 3), (True, 2), (True, 4)])
def test_like_sites_share(classes, outputs):
    decision = Linear(alike(outputs=outputs), classes=classes).decide()
    assert decision.p.diag().mean() < 0.3
    assert decision.trust.min() > 0.95


@pytest.mark.parametrize(("classes", "outputs"), [(False, 1), (True, 4)])
def test_a_site_with_wrong_labels_is_shut_out(classes, outputs):
    truths = alike(outputs=outputs)
    truths[0] = truths[0].roll(1, 1) if classes else -truths[0]
    decision = Linear(truths, classes=classes).decide()
    assert decision.trust[0] < 0.2 and decision.trust[1:].min() > 0.95
    assert decision.p[1:, 0].max() < 1e-3


@pytest.mark.parametrize(("agreed", "trusted"), [(4, True), (6, True), (10, False)])
def test_a_group_with_its_own_labels_is_trusted_unless_all_the_rest_agree(agreed, trusted):
    truths = 3 * torch.eye(10).repeat(16, 1, 1)
    for group in (1, 2):  # three groups give the first classes the same names
        truths[group::4, :, agreed:] = truths[group::4, :, agreed:].roll(group + 1, 2)
    truths[3::4] = truths[3::4].roll(5, 2)
    decision = Linear(truths, classes=True, rows=25).decide()
    assert decision.trust[3::4].min() > 0.95 if trusted else decision.trust[3::4].max() < 0.2
    assert decision.p[::4, 3::4].sum(1).max() < 0.02


def test_a_site_whose_labels_are_noise_is_distrusted():
    truths = alike(outputs=4)
    truths[0] = 0
    decision = Linear(truths, classes=True, rows=40).decide()
    assert decision.trust[0] < 0.2 and decision.trust[1:].min() > 0.95


@pytest.mark.parametrize("difference", ["level", "unrelated", "opposite"])
def test_a_site_that_differs_keeps_its_model_and_is_trusted_unless_it_contradicts(difference):
    truths, offsets = alike(), torch.zeros(K)
    if difference == "level":
        offsets[0] = 10
    else:
        truths[0] = truths[0].roll(1, 0) if difference == "unrelated" else -truths[0]
    decision = Linear(truths, offsets=offsets).decide(closing=0)
    assert (decision.trust > 0.95).tolist() == [difference != "opposite"] + [True] * (K - 1)
    assert decision.p[0, 0] > 0.9 and decision.p[1:, 0].max() < 0.01


def test_side_information_narrows_the_peers():
    truths, side = alike(), (torch.arange(K) % 2)[:, None]
    truths[K // 2 :] *= -1
    plain, hinted = (Linear(truths, side=each).decide().p[0].tolist() for each in (None, side))
    assert plain[1] == pytest.approx(plain[2], 0.1) and hinted[1] < 0.8 * hinted[2]


def test_levels_are_a_reason_not_to_mix_only_when_no_closing_steps_follow():
    world = Linear(alike(), offsets=3.0 * torch.arange(K))
    assert world.decide().p.diag().mean() < 0.5
    p = world.decide(closing=0).p.float()
    assert (p @ world.offsets - world.offsets).abs().max() < 0.3


def test_groups_are_found_without_side_information():
    truths = alike()
    truths[K // 2 :] *= -1
    decision = Linear(truths).decide()
    assert decision.p[: K // 2, K // 2 :].max() < 0.01 and decision.p.diag().max() < 0.6
    assert decision.trust.min() > 0.95


@pytest.mark.parametrize(
    "sites",
    [torch.full((80,), -1), torch.tensor([-1, 1, 2, 3]).repeat(20), torch.arange(K)],
    ids=["no row has a site", "some rows have", "one row a site"],
)
def test_a_bad_model_is_shut_out_whatever_the_rows_say_of_sites(sites):
    world = Linear(alike(), sites)
    world.models[0] *= -1
    decision = world.decide()
    assert decision.p[:, 0].max() < 0.01
    assert decision.trust[0] < 0.1 and decision.trust[1:].min() > 0.9


def test_an_agent_that_turns_bad_is_shut_out_in_that_round():
    world = Linear(alike())
    principal = world.start()
    for _ in range(12):
        principal.decide(world.evidence(principal))
    world.models[3] *= -20
    column = principal.decide(world.evidence(principal)).p[:, 3]
    assert column[torch.arange(K) != 3].max() < 0.005
    assert column[3] < 0.02  # both offers were spoilt too, so its rows could prefer neither


@pytest.mark.parametrize(("k", "unhealthy"), [(1, []), (2, []), (2, [0]), (K, [0, 1, 2, 3, 4])])
def test_few_healthy_agents(k, unhealthy):
    trust = Linear(alike(k)).decide(3, unhealthy).trust
    assert trust.tolist() == pytest.approx([float(agent not in unhealthy) for agent in range(k)])


def test_a_site_goes_through_all_its_rows():
    world = Linear(alike(), rows=24)
    principal, holder = world.start(), Holder(0, world.counts, world.task, None, 0)
    asked = torch.cat([principal.site_rows(round, holder) for round in (1, 2)])
    assert asked.sort().values.tolist() == list(range(24))


def test_one_bad_model_among_many_is_shut_out():
    world = Linear(alike(144), rows=24)
    world.models[5] *= -1
    decision = world.decide(6)
    assert decision.p[6:, 5].max() < 1e-4 and decision.trust[5] < 0.1


def test_a_bad_model_is_shut_out_though_its_site_has_no_held_out_rows():
    world = Linear(alike(), torch.arange(1, K).repeat(20))
    world.models[0] *= -1
    decision = world.decide()
    assert decision.p[:, 0].max() < 0.01 and decision.trust[0] < 0.1


@pytest.mark.parametrize(("classes", "positions"), [(3, (4, 5)), (500, ())])
def test_classes_at_many_positions_and_many_classes(classes, positions):
    generator = torch.Generator().manual_seed(0)
    targets = torch.randint(classes, (40, *positions), generator=generator)
    logits = 6.0 * torch.nn.functional.one_hot(targets, classes).movedim(-1, 1)
    logits = logits + torch.randn((4, *logits.shape), generator=generator)
    logits[0] = logits[0].roll(1, 1)
    task = Task("classification", (1,), classes)
    principal = started("heldout", [9] * 4, task=task, targets=targets, sites=torch.arange(40) % 4)
    for round in range(1, 6):
        evidence = Evidence(round, torch.ones(4, dtype=torch.bool), sample=logits.flatten(1))
        offers = [torch.tensordot(o.p.float(), logits, 1) for o in principal.offers(evidence)]
        for site in range(4):
            tried = torch.stack([each[site, site::4] for each in (logits, *offers)])
            holder = Holder(site, (10,) * 4, task, None, 0)
            evidence.summaries[site] = principal.summarise(round, holder, tried, targets[site::4])
        decision = principal.decide(evidence)
    assert decision.p[:, 0].max() < 0.05 and decision.trust[0] < 0.1


def test_a_saved_state_continues_bit_for_bit():
    world = Linear(alike(), side=torch.arange(K)[:, None])
    world.models[0] *= -1
    first, second = world.start(), world.start()
    for _ in range(10):
        first.decide(world.evidence(first))
    second.restore(unpack(pack(first.state())))
    second.offers(evidence := world.evidence(first))
    assert torch.equal(second.decide(evidence).p, first.decide(evidence).p)


@pytest.mark.parametrize("classes", [False, True])
def test_groups_of_a_classifier_share_a_part_of_their_bodies_but_not_their_heads(classes):
    truths = alike(outputs=3)
    truths[K // 2 :] = truths[K // 2 :].roll(1, 2)
    world = Linear(truths, classes=classes, rows=40)
    principal = world.start()
    for _ in range(12):
        decision = principal.decide(world.evidence(principal, unhealthy=[5]))
    assert decision.p[: K // 2, K // 2 :].sum(1).max() < 0.05
    assert (decision.body is not None) == classes
    if classes:
        assert decision.body[: K // 2, K // 2 :].sum(1).min() > 0.1
        assert decision.body[:, 5].max() == 0
        assert decision.body.sum(1).tolist() == pytest.approx([1] * K)


def test_outputs_without_targets_are_refused():
    task, targets = Task("regression", (1,), 2), torch.zeros(4, 1)
    with pytest.raises(InputError, match="needs a target for each output"):
        started("heldout", [1], task=task, targets=targets, sites=torch.zeros(4).long())


@pytest.mark.parametrize("data", ["digits", "synthetic"])
@pytest.mark.parametrize("fault", [{"labels": True}, {"updates": "reversed"}])
def test_training_shuts_out_a_faulty_site(data, fault):
    training = make(data=data, principal="heldout", rounds=25, corrupt={"sites": ["2"], **fault})
    run(training)
    summary = training.finish()
    honest = [0, 1, 3, 4, 5]
    assert summary.sites["2"].trust < 0.3
    assert torch.tensor(summary.mixing)[honest, 2].max() < 0.01
    for site in honest:
        assert summary.sites[str(site)].trust > 0.9
        assert summary.sites[str(site)].test < (0.2 if data == "digits" else 0.15)


def test_training_on_very_different_sites_trusts_all_and_beats_averaging():
    summaries = {}
    for principal in ("heldout", "fedavg"):
        training = make(
            data=choose("data", "digits", max_angle=180), principal=principal, rounds=25
        )
        run(training)
        summaries[principal] = training.finish()
    assert min(site.trust for site in summaries["heldout"].sites.values()) > 0.9
    assert summaries["heldout"].test < 0.5 * summaries["fedavg"].test
