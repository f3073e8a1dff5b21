from statistics import NormalDist

import numpy as np
import pytest

from elmix.runs.records import SiteSummary
from elmix.runs.verdict import judge


def site(test, alone, error, rows=1000):
    return SiteSummary(test, None, 100, rows, 0, 0, None, alone=alone, gain_error=error)


@pytest.mark.parametrize(
    ("sites", "sentence"),
    [
        (
            [site(0.62, 1, 0.03), site(1.1, 1, 0.04)],
            "Joining cut the error by 14% (9% to 19%); 1 of 2 sites gained.",
        ),
        ([site(1.2, 1, 0.01)], "Joining raised the error by 20% (18% to 22%); 0 of 1 site gained."),
        ([site(9, 1, 1)], "Joining raised the error by 800% (at least 204%); 0 of 1 site gained."),
        (
            [site(0.98, 1, 0.05)],
            "Joining made no difference beyond the noise: the error is 2% lower (8% higher to 12%"
            " lower); 1 of 1 site gained.",
        ),
        (
            [site(0.5, 1, None, rows=1)],
            "Joining made no difference beyond the noise: the error is 50% lower (515% higher to"
            " 100% lower); 1 of 1 site gained.",
        ),
        (
            [site(0.5, 1, 0.01), site(None, 1, None)],
            "Joining cut the error by 50% (48% to 52%); 1 of 1 site gained. That leaves out 1 site"
            " with no finite error.",
        ),
        ([site(0, 0, 0)], "Joining made no difference; 0 of 1 site gained."),
        (
            [site(0.1, 0, 0.01)],
            "Alone the error was zero, and joining raised it; 0 of 1 site gained.",
        ),
        (
            [site(None, None, None, 0)],
            "There are no test rows, so there is nothing to judge the models by.",
        ),
    ],
)
def test_the_sentence_calls_a_gain_a_loss_and_noise_by_their_names(sites, sentence):
    assert judge(sites).sentence == sentence


def test_there_is_no_verdict_unless_the_sites_also_trained_alone():
    assert judge([site(1.0, None, None)]) is None


def simulated(random, ratio, rows, metric, shared):
    """Sites of unequal noise, whose true errors joined and alone have this ratio."""
    sites, draw = [], random.normal(size=(2, max(rows)))
    for index, count in enumerate(rows):
        common, own = draw if shared else random.normal(size=(2, count))
        first, second = common, 0.8 * common + 0.6 * own
        if metric == "mse":
            alone, joined = (1 + index % 3) * first**2, (1 + index % 3) * ratio * second**2
        else:
            alone, joined = (
                1.0 * (first < NormalDist().inv_cdf(0.25)),
                1.0 * (second < NormalDist().inv_cdf(0.25 * ratio)),
            )
        error = (joined - alone).std(ddof=1) / count**0.5
        sites.append(site(joined.mean(), alone.mean(), error, count))
    return sites


@pytest.mark.parametrize("metric", ["mse", "error_rate"])
@pytest.mark.parametrize("ratio", [0.6, 1.0, 1.5])
@pytest.mark.parametrize(
    ("rows", "shared"), [([8, 40, 200], False), ([15] * 12, False), ([100] * 6, True)]
)
def test_the_interval_holds_the_true_gain_about_95_times_in_100(rows, shared, ratio, metric):
    random = np.random.default_rng(0)
    verdicts = [judge(simulated(random, ratio, rows, metric, shared), shared) for _ in range(400)]
    lows = np.array([-np.inf if each.low is None else each.low for each in verdicts])
    coverage = np.mean(
        (lows <= 1 - ratio) & (1 - ratio <= np.array([each.high for each in verdicts]))
    )
    assert coverage >= 0.92  # 0.95, less three standard errors of this simulation
    if ratio == 1:
        assert coverage <= 0.985
