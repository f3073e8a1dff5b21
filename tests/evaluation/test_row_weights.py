"""A row of weight n is scored as n copies of it are."""

import sys
from dataclasses import replace

import pytest
import torch
from support.training import make, run

from elmix.config.components import choose
from elmix.data.heldout import join_heldout
from elmix.distributed.group import Group
from elmix.evaluation.gain import against_alone
from elmix.report.measure import Measure
from elmix.training.loop import Training

MSE = {"_target_": "torch.nn.MSELoss", "reduction": "none"}
DIGITS = choose("data", "digits")
CASES = {
    "numbers": {},
    "held out at the sites": {"heldout_at": "sites"},
    "agents evaluate": {"exchange": "sharded", "agent": {"vectorize": False}},
    "a loss of the user's": {"agent": {"loss": MSE}},
    "classes": {"data": DIGITS, "agents": 3},
}


def copies(rows):
    """From 0 to 9, and more for higher targets, so that the naive guess moves too."""
    y = rows.y.flatten().double()
    return (y * 3).round().clamp(0, 9).long() if rows.y.is_floating_point() else y.long()


def weighted(rows):
    return replace(rows, weight=copies(rows).float())


def repeated(rows):
    return rows.take(torch.arange(len(rows)).repeat_interleave(copies(rows)))


def scored(trained, change):
    """The scores of the trained models on the changed rows."""
    plain, heldout = trained.federation, None
    if held := plain.heldout:
        parts = {int(n): held.rows.take(held.sites == n) for n in held.sites.unique()}
        heldout = join_heldout([(n, change(rows)) for n, rows in parts.items()])
    sites = [
        replace(
            site,
            train=change(site.train),
            test=change(site.test),
            heldout=site.heldout and change(site.heldout),
        )
        for site in plain.sites
    ]
    training = Training(trained.config, Group(), replace(plain, sites=sites, heldout=heldout))
    agent = training.agents.members[0]
    alone = trained.models()[sites[1].name]
    for name, model in training.models().items():
        model.load_state_dict(trained.models()[name].state_dict())
    evaluation, summary = training.evaluator.evaluate(sys.maxsize), training.finish()
    found = [*evaluation.test_loss, *evaluation.test, *evaluation.heldout]
    found += [against_alone(agent, alone).alone, Measure.of(summary).overall(summary)]
    found += against_alone(agent, alone).comparison.means.tolist()
    found += [site.naive for site in summary.sites.values()]
    for target in summary.scores.targets:
        found += [target.rmse, target.naive_rmse, target.r2]
    if classes := summary.scores.classification:
        found += [classes.accuracy, classes.naive_accuracy]
    return found


def test_rows_that_weigh_nothing_do_not_make_a_site_large_enough_to_send_sums():
    plain = make(agents=3)
    weights = [(torch.arange(len(plain.federation.sites[0].test)) < n).float() for n in (0, 2, 3)]
    pairs = zip(plain.federation.sites, weights, strict=True)
    sites = [replace(site, test=replace(site.test, weight=weight)) for site, weight in pairs]
    training = Training(plain.config, Group(), replace(plain.federation, sites=sites))
    run(training)
    assert [site.test_weight for site in training.finish().sites.values()] == [None, None, 3]


@pytest.mark.parametrize("case", CASES)
def test_scores_count_a_row_by_its_weight(case):
    data = choose("data", "synthetic", rows=200)  # so that every site has enough rows that count
    trained = make(principal="local", model="linear", **{"data": data, "agents": 4, **CASES[case]})
    run(trained)
    found = scored(trained, weighted)
    assert found == pytest.approx(scored(trained, repeated), rel=1e-5)
    plain = scored(trained, lambda rows: rows)
    assert sum(a == pytest.approx(b) for a, b in zip(found, plain, strict=True)) <= 1
