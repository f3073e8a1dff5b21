import pytest
import torch
from support.training import make, own, run


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
@pytest.mark.parametrize("vectorize", [True, False])
def test_scores_are_each_models_own_on_its_own_rows(vectorize, exchange):
    data = own("unequal", sizes=[1, 20, 45, 90, 33, 3000])
    training = make(
        data=data, principal="kernel", exchange=exchange, agent={"vectorize": vectorize}
    )
    run(training)
    summary, heldout = training.finish(), training.federation.heldout

    def error(site, rows):
        with torch.no_grad():
            return (training.models()[site.name](rows.x) - rows.y).square().mean().item()

    tiny, *sites = training.federation.sites
    tests = [error(site, site.test) for site in sites]
    held = [error(s, heldout.rows.take(heldout.sites == i)) for i, s in enumerate(sites, start=1)]
    assert summary.sites[tiny.name].test is None
    assert [summary.sites[site.name].test for site in sites] == pytest.approx(tests, rel=1e-4)
    assert summary.test == pytest.approx(sum(tests) / 5, rel=1e-4)
    assert summary.heldout_loss == pytest.approx(sum(held) / 5, rel=1e-4)
