"""The held-out principal's rows for the body, on made-up predictions."""

import pytest
import torch
from support.linear_sites import AtSites, K, Linear, alike

from elmix.core.serialization import pack, unpack

HALF = K // 2


def two_groups(difference, world=Linear):
    """The second half renames the three classes, or tells them by other features."""
    truths = alike(outputs=3)
    truths[HALF:] = truths[HALF:].roll(1, 2) if difference == "labels" else truths[HALF:].roll(3, 1)
    return world(truths, classes=True, rows=40)


@pytest.mark.parametrize("world", [Linear, AtSites])
def test_groups_with_renamed_classes_share_bodies_but_not_heads(world):
    decision = two_groups("labels", world).decide()
    assert decision.p[:HALF, HALF:].sum(1).max() < 0.05
    assert decision.body[:HALF, HALF:].sum(1).mean() > 1 / 3  # an even share is a half
    assert decision.body.sum(1).tolist() == pytest.approx([1] * K)
    assert decision.trust.min() > 0.95


def test_groups_with_other_features_share_neither():
    assert two_groups("features").decide().body is None


def test_like_sites_need_no_rows_for_the_body():
    assert Linear(alike(outputs=3), classes=True, rows=40).decide().body is None


def two_classes_each(blocks):
    """Site i has classes i and i + 1, and hardly knows the rest. It reads one block of features."""
    world = Linear(torch.zeros(K, K * K, K), classes=True, rows=40)
    seen = torch.eye(K) + torch.eye(K).roll(1, 1)
    labels = (world.sites + torch.arange(len(world.sites)) // K % 2) % K
    world.y = torch.eye(K)[labels]
    world.x = 0.2 * world.x + torch.eye(K * K)[labels + K * torch.tensor(blocks)[world.sites]]
    for site, block in enumerate(blocks):
        world.models[site, K * block : K * (block + 1)] = torch.diag(1 + 5 * seen[site])
    return world


def test_sites_that_only_saw_other_classes_share_bodies_evenly():
    decision = two_classes_each([0] * K).decide()
    assert decision.p.diag().min() > 0.3
    assert (decision.body - 1 / K).abs().max() < 0.02


def test_skewed_sites_with_other_features_do_not_share_bodies():
    assert two_classes_each(list(range(K))).decide().body is None


def test_a_lone_site_with_other_features_keeps_its_body_to_itself():
    truths = alike(2 * K, outputs=3)
    truths[K:], truths[0] = truths[K:].roll(1, 2), truths[0].roll(3, 0)
    decision = Linear(truths, classes=True, rows=40).decide()
    assert decision.body[1:K, K:].sum(1).mean() > 0.2
    assert decision.body[0, 0] >= decision.p[0, 0] > 0.8 and decision.body[1:, 0].max() < 0.01


def test_nobody_takes_the_body_of_an_agent_that_is_unusable_or_has_just_turned_bad():
    world = two_groups("labels")
    principal = world.start()
    for _ in range(12):
        principal.decide(world.evidence(principal))
    world.models[3] *= -20
    body = principal.decide(world.evidence(principal, unhealthy=[5])).body
    assert body[:, 3].max() < 0.005 and body[:, 5].max() == 0


@pytest.mark.parametrize(
    "world",
    [Linear(alike()), Linear(alike(outputs=3), torch.full((80,), -1), classes=True)],
    ids=["regression", "rows of no site"],
)
def test_without_classes_at_a_site_the_body_follows_p(world):
    assert world.decide().body is None


def test_a_state_with_no_alignment_continues():
    world = two_groups("labels")
    earlier, later = world.start(), world.start()
    for _ in range(10):
        earlier.decide(world.evidence(earlier))
    state = unpack(pack(earlier.state()))
    del state["alignment"]
    later.restore(state)
    evidence = world.evidence(earlier)
    decision = later.decide(evidence)
    assert torch.equal(decision.p, earlier.decide(evidence).p)
    assert decision.body[:HALF, HALF:].sum(1).mean() > 0.25
