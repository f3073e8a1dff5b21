import math

import pytest
from opacus.accountants import PRVAccountant
from opacus.accountants.analysis.gdp import eps_from_mu

from elmix.private.accountant import RESERVE, compose, epsilon_of, mu_for
from elmix.private.learning import PLAN


@pytest.mark.parametrize("mu", [0.05, 0.3, 1, 4])
@pytest.mark.parametrize("delta", [1e-3, 1e-5, 1e-9])
def test_it_is_opacus_with_a_little_of_delta_set_aside(mu, delta):
    ours = epsilon_of(mu, delta)
    assert ours == pytest.approx(eps_from_mu(mu=mu, delta=delta * (1 - RESERVE)), rel=1e-6)
    assert ours > eps_from_mu(mu=mu, delta=delta)


@pytest.mark.filterwarnings("ignore")
def test_a_numerical_accountant_agrees_on_the_whole_plan():
    mu, theirs = mu_for(4, 1e-5), PRVAccountant()
    for _, share in PLAN:
        theirs.step(noise_multiplier=1 / (mu * math.sqrt(share)), sample_rate=1)
    assert theirs.get_epsilon(1e-5, eps_error=0.02) == pytest.approx(4, abs=0.04)


@pytest.mark.parametrize("epsilon", [1e-3, 0.1, 1, 4, 50, 1e4])
def test_the_plan_spends_nearly_all_and_never_more(epsilon):
    mu = mu_for(epsilon, 1e-5)
    spent = epsilon_of(compose(mu * math.sqrt(share) for _, share in PLAN), 1e-5)
    assert 0.9999 * epsilon < spent <= epsilon


@pytest.mark.parametrize("given", [(0, 1e-5), (math.inf, 1e-5), (math.nan, 1e-5), (1, 0), (1, 1)])
def test_a_senseless_budget_is_refused(given):
    with pytest.raises(ValueError, match="must be positive"):
        mu_for(*given)
