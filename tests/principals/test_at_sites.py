"""Principals whose evidence comes from the sites, some of which send nonsense or lies."""

from dataclasses import fields, replace

import pytest
import torch
from support.linear_sites import AtSites, K, Linear, alike
from support.principals import REGRESSION

from elmix.config.components import build, choose
from elmix.el.kernels import kernel_weights
from elmix.errors import InputError
from elmix.principals.base import Holder
from elmix.principals.evidence import HeldoutSummary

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


def test_a_summary_gives_the_error_of_every_mixture_whatever_a_broken_model_predicts():
    generator = torch.Generator().manual_seed(0)
    predictions = torch.randn(3, 12, 1, generator=generator)
    targets = torch.randn(12, 1, generator=generator)
    predictions[1], shares = torch.nan, torch.tensor([0.3, 0, 0.7])
    sent = summary_of(predictions, targets, closing=0)
    assert list(sent) == [field.name for field in fields(HeldoutSummary)]
    exact = (shares @ predictions[..., 0].nan_to_num() - targets[:, 0]).square().sum()
    assert (shares @ sent["errors"].float() @ shares).item() == pytest.approx(exact.item(), 1e-5)


def test_what_is_sent_is_bounded_however_many_rows_and_sites_there_are():
    principal = build("principal", choose("principal", "heldout"))
    counts = (2, 3, 40_000) * 1000
    asked = [principal.site_rows(1, Holder(site, counts, REGRESSION, None, 0)) for site in range(3)]
    assert asked[0] is None and [len(rows) for rows in asked[1:]] == [3, 12]
    for rows in (3, 12):
        sent = summary_of(torch.randn(3, rows, 50), torch.randn(rows, 50))
        assert sum(value.numel() for value in sent.values()) == 23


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
    offers = torch.tensor([0.0, 1, 1]).double()
    return {
        **sent,
        "errors": sent["errors"] * 1e20 * offers.outer(offers),
        "losses": 1e25 * offers,
        "covariance": sent["covariance"].abs(),
    }


def blame_another(sent):
    sent["errors"][1, 1], sent["losses"][1], sent["covariance"][1] = 1e20, 1e25, -1e25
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
def test_a_faulty_site_that_lies_about_itself_loses_most_of_its_weight_all_the_same(
    classes, outputs, fault
):
    truths = alike(outputs=outputs)
    truths[0] *= -1 if fault == "labels" else 1
    world = lying(praise_itself, truths, classes=classes)
    world.models[0] = -alike(outputs=outputs)[0]
    last = decisions(world)[-1]
    assert last.p[1:, 0].max() < (0.4 / K if classes else 0.01)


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
        decision = principal.decide(world.evidence(principal, trained=torch.arange(K) > 0))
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
