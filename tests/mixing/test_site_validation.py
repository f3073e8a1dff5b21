"""`heldout_at=sites` in one process."""

import pytest
import torch
from support.training import PRINCIPALS, make, own, run, thetas

import elmix
from elmix.config.components import choose
from elmix.core.serialization import pack, unpack


@pytest.mark.parametrize("principal", [p for p in PRINCIPALS if p not in ("heldout", "moments")])
def test_a_baseline_trains_and_scores_the_same_wherever_the_rows_are(principal):
    there, here = (make(principal=principal, heldout_at=at) for at in ("principal", "sites"))
    run(there), run(here)
    assert here.federation.heldout is None
    assert torch.equal(thetas(here), thetas(there))
    assert here.finish().heldout_loss == pytest.approx(there.finish().heldout_loss, 1e-5)


@pytest.mark.parametrize("principal", ["heldout", "moments"])
def test_a_run_resumes_exactly(principal):
    whole, first, second = (
        make(principal=principal, heldout_at="sites", rounds=rounds) for rounds in (4, 2, 4)
    )
    run(whole), run(first)
    second.restore(2, *unpack(pack((first.agent_states(), first.principal_state()))))
    run(second)
    assert second.finish() == whole.finish()
    assert torch.equal(thetas(second), thetas(whole))


@pytest.mark.parametrize("data", ["synthetic", "digits"])
def test_heldout_trains_the_same_wherever_the_rows_are_and_however_models_travel(data):
    found = []
    for at, exchange in [
        ("principal", "all_gather"),
        ("principal", "sharded"),
        ("sites", "sharded"),
    ]:
        training = make(principal="heldout", data=data, rounds=7, heldout_at=at, exchange=exchange)
        run(training), training.finish()
        found.append(thetas(training))
    torch.testing.assert_close(found[1:], [found[0]] * 2, atol=1e-4, rtol=0)


def test_closing_steps_are_chosen_on_the_sites_own_rows():
    settings = {"data": choose("data", "synthetic", rows=300), "agent": {"lr": 0.005}}
    training = make(principal="heldout", heldout_at="sites", rounds=5, **settings)
    before = run(training)[-1].evaluation.heldout_loss
    summary = training.finish()
    assert all(site.finetune_steps > 10 for site in summary.sites.values())
    assert summary.heldout_loss < 0.9 * before


def test_a_principal_that_needs_single_rows_is_refused():
    with pytest.raises(elmix.InputError, match="needs predictions on single rows"):
        make(principal=own("ReadsRows"), heldout_at="sites")
