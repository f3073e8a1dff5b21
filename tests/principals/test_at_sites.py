"""Principals whose evidence comes from the sites, some of which send nonsense or lies."""

from dataclasses import fields, replace

import numpy as np
import pytest
import torch
from support.linear_sites import AtSites, K, Linear, alike
from support.principals import REGRESSION

from elmix.config.components import build, choose
from elmix.el.kernels import kernel_weights
from elmix.errors import InputError
from elmix.principals.base import Holder
from elmix.principals.evidence import HeldoutSummary
from elmix.principals.heldout.principal import MOST_INFLUENCE
from elmix.principals.heldout.sampling import SITES_A_ROUND
from elmix.principals.heldout.statistics import winsorised
from elmix.principals.heldout.summary import MOST_AXES

TASKS = pytest.mark.parametrize(("classes", "outputs"), [(False, 1), (True, 4)])


def decisions(world, rounds=10, unhealthy=(), **options):
    principal = world.start(**options)
    return [principal.decide(world.evidence(principal, unhealthy)) for _ in range(rounds)]


def lying(lie, truths, **settings):
    world = AtSites(truths, **settings)
    world.lie = lie
    return world


def summary_of(predictions, targets, **options):
    principal = build("principal", choose("principal", "heldout", **options))
    holder = Holder(0, (len(targets),) * len(predictions), REGRESSION, REGRESSION.residuals, 0)
    return principal.summarise(1, holder, predictions, targets)


@TASKS
@pytest.mark.parametrize("unhealthy", [[], [0, 1, 2, 3, 4]])
def test_it_does_not_matter_who_holds_the_rows(classes, outputs, unhealthy):
    truths = alike(outputs=outputs)
    truths[7] *= -1
    here, there = (
        decisions(world(truths, classes=classes), 6, unhealthy)[-1] for world in (Linear, AtSites)
    )
    torch.testing.assert_close(there.p, here.p, atol=1e-4, rtol=0)
    torch.testing.assert_close(there.trust, here.trust, atol=1e-4, rtol=0)


@pytest.mark.parametrize("agents", [5, 40])
def test_a_summary_gives_the_error_of_every_mixture_and_not_the_order_of_rows(agents):
    generator = torch.Generator().manual_seed(0)
    predictions = torch.randn(agents, 12, 1, generator=generator)
    targets = torch.randn(12, 1, generator=generator)
    predictions[1], predictions[2] = torch.nan, 1e5 * predictions[2]
    p = torch.rand(agents, generator=generator).index_fill(0, torch.tensor([1, 2]), 0)
    p /= p.sum()
    sent = summary_of(predictions, targets, closing=0)
    assert list(sent) == [field.name for field in fields(HeldoutSummary)]
    exact = (p @ predictions[..., 0].nan_to_num() - targets[:, 0]).square().sum()
    assert (p @ sent["errors"]).square().sum().item() == pytest.approx(exact.item(), 1e-5)
    # The same Gram matrix, from other rows.
    rotation = torch.linalg.qr(torch.randn(12, 12, generator=generator)).Q
    predictions[1] = predictions[2] = predictions[3]
    plain, turned = (
        summary_of(turn @ predictions, turn @ targets, closing=0)["errors"]
        for turn in (torch.eye(12), rotation)
    )
    torch.testing.assert_close(turned, plain, atol=1e-3, rtol=0)


def test_what_is_sent_is_bounded_however_many_rows_and_sites_there_are():
    principal = build("principal", choose("principal", "heldout"))
    counts = (2, 3, 40_000) * 1000
    asked = {
        site: rows
        for site in range(len(counts))
        if (rows := principal.site_rows(1, Holder(site, counts, REGRESSION, None, 0))) is not None
    }
    assert len(asked) == SITES_A_ROUND
    assert {(counts[site], len(rows)) for site, rows in asked.items()} == {(3, 3), (40_000, 12)}
    few, more = (summary_of(torch.randn(3000, n, 50), torch.randn(n, 50)) for n in (3, 12))
    assert [value.shape for value in few.values()] == [value.shape for value in more.values()]
    assert sum(value.numel() for value in more.values()) == 3000 * (MOST_AXES + 4) + 2


def test_sites_that_are_all_too_small_to_send_a_summary_are_refused():
    with pytest.raises(InputError, match="at least 3 held-out rows"):
        AtSites(alike(), rows=2).start()


def spoilt(name, change):
    return lambda sent: {**sent, name: change(sent[name])}


NONSENSE = {
    "NaN": spoilt("errors", lambda errors: errors * torch.nan),
    "infinite": spoilt("covariance", lambda values: values - torch.inf),
    "huge": spoilt("losses", lambda losses: losses + 1e300),
    "negative": spoilt("variance", lambda values: -values),
    "too many rows": spoilt("rows", lambda rows: rows * 1000),
    "misshapen": spoilt("errors", lambda errors: errors[1:]),
    "integers": spoilt("losses", lambda losses: losses.long()),
    "text": spoilt("rows", str),
    "one field more": lambda sent: {**sent, "more": sent["rows"]},
    "no dict": lambda sent: list(sent),
}


@pytest.mark.parametrize("kind", NONSENSE)
def test_nonsense_counts_as_silence(kind, caplog):
    world, quiet = lying(NONSENSE[kind], alike()), AtSites(alike())
    principal = quiet.start()
    for decision in decisions(world, 3):
        evidence = quiet.evidence(principal)
        del evidence.summaries[0]
        assert torch.equal(decision.p, principal.decide(evidence).p)
    assert caplog.text.count("site number 0 sent") == 1


def praise_itself(sent):
    others = (torch.arange(len(sent["losses"])) > 0).double()
    return {
        **sent,
        "errors": sent["errors"] * 1e20 * others[:, None],
        "losses": 1e25 * others,
        "covariance": sent["covariance"].abs() * (1 - 2 * others),
        "alignment": 1e20 * (1 - 2 * others),
    }


def blame_another(sent):
    sent["errors"][1], sent["losses"][1], sent["covariance"][1] = 1e20, 1e25, -1e25
    return sent


def inflate(sent):
    return {name: value * (1 if name == "rows" else 1e20) for name, value in sent.items()}


def claim_perfection(sent):
    return {name: value * (name == "rows") for name, value in sent.items()}


@TASKS
@pytest.mark.parametrize("lie", [praise_itself, blame_another, inflate, claim_perfection])
def test_a_lie_moves_the_other_rows_little_and_costs_nobody_their_trust(classes, outputs, lie):
    truths = alike(outputs=outputs)
    truths[K // 2 :] = truths[K // 2 :].roll(1, 1)
    honest, misled = (decisions(lying(each, truths, classes=classes)) for each in (None, lie))
    for truth, decision in zip(honest, misled, strict=True):
        assert (decision.p - truth.p)[1:].abs().sum(1).max() / 2 < 0.15
        assert decision.trust[1:].min() > 0.99


@TASKS
@pytest.mark.parametrize("fault", ["labels", "model"])
def test_a_faulty_site_cannot_talk_its_way_back_in(classes, outputs, fault):
    truths = alike(outputs=outputs)
    truths[0] *= -1 if fault == "labels" else 1
    world = lying(praise_itself, truths, classes=classes)
    world.models[0] = -alike(outputs=outputs)[0]
    last = decisions(world)[-1]
    assert last.p[1:, 0].max() < 0.01
    assert last.body is None or last.body[1:, 0].max() < 0.01


@pytest.mark.parametrize("lie", [praise_itself, blame_another])
def test_given_w_a_site_scales_the_weights_of_another_within_the_stated_factor(lie, monkeypatch):
    results = []
    for each in (lambda sent: None, lie):
        world = lying(each, alike(outputs=4), classes=True)  # for classes, σ² is fixed
        principal = world.start()
        monkeypatch.setattr(principal._trust, "update", lambda *_: None)
        monkeypatch.setattr(principal._candidates, "choose", lambda *_: np.full((K, K), 1 / K))
        results.append(principal.decide(world.evidence(principal)).p[1:])
    ratios = results[1] / results[0]
    assert MOST_INFLUENCE < (ratios.amax(1) / ratios.amin(1)).max() <= MOST_INFLUENCE**2 * 1.01


def test_no_vote_counts_for_more_than_the_next_largest():
    assert winsorised(np.array([[1, 1e9, 2], [3, 3, 0]])).tolist() == [[1, 2, 2], [3, 3, 0]]


def test_with_no_summaries_it_mixes_by_what_it_knew():
    truths = alike()
    truths[0] *= -1
    world = AtSites(truths)
    principal = world.start()
    for _ in range(10):
        before = principal.decide(evidence := world.evidence(principal))
    after = principal.decide(replace(evidence, summaries={}))
    assert torch.equal(after.trust, before.trust) and after.p[1:, 0].max() < 1e-3
    assert after.p.sum(1).tolist() == pytest.approx([1] * K)


def test_an_agent_regains_no_trust_while_it_rests():
    world = AtSites(alike())
    principal = world.start()
    world.models[0] *= -1
    before = principal.decide(world.evidence(principal)).trust[0]
    world.models[0] *= -1  # it now holds a sound aggregate, and does not train
    for _ in range(10):
        decision = principal.decide(replace(world.evidence(principal), trained=torch.arange(K) > 0))
    assert decision.trust[0] == before < 0.6


def test_moments_takes_the_same_probes_wherever_the_rows_are():
    sites, side = torch.arange(K).repeat_interleave(3), torch.arange(K)[:, None]
    here, there = (world(alike(), sites, side=side) for world in (Linear, AtSites))
    pooled, principal = here.start("moments"), there.start("moments")
    for _ in range(5):
        evidence = there.evidence(principal, [2])
        (sent,) = evidence.summaries.values()
        assert {name: value.shape for name, value in sent.items()} == {"residuals": (K,)}
        expected = pooled.decide(here.evidence(pooled, [2])).p
        torch.testing.assert_close(principal.decide(evidence).p, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("sent", [torch.full((K,), torch.nan), torch.ones(3), None])
def test_moments_falls_back_on_the_kernel_without_usable_residuals(sent):
    side = torch.arange(K)[:, None]
    world = AtSites(alike(), side=side)
    principal = world.start("moments")
    evidence = world.evidence(principal)
    summaries = {site: {"residuals": sent} for site in evidence.summaries if sent is not None}
    p = principal.decide(replace(evidence, summaries=summaries)).p
    torch.testing.assert_close(p, kernel_weights(side))
