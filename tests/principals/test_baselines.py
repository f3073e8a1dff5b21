import pytest
import torch
from support.principals import started

from elmix.config.schema import KernelConfig
from elmix.errors import InputError
from elmix.principals.base import Evidence


def mixing(principal, unhealthy=(), points=None):
    healthy = torch.ones(len(principal.setting.sizes), dtype=torch.bool)
    healthy[list(unhealthy)] = False
    distances = None
    if points is not None:
        points = torch.tensor(points, dtype=torch.float64)
        distances = (points[:, None] - points).square() * (healthy[:, None] & healthy)
    return principal.decide(Evidence(1, healthy, distances=distances)).p


def assert_rows(p, rows):
    torch.testing.assert_close(p, torch.tensor(rows, dtype=torch.float64).expand_as(p))


def test_fedavg_weights_by_training_rows():
    fedavg = started("fedavg", [10, 30, 60])
    assert_rows(mixing(fedavg), [0.1, 0.3, 0.6])
    assert_rows(mixing(fedavg, unhealthy=[2]), [0.25, 0.75, 0])


def test_local_mixes_only_to_replace_an_unhealthy_model():
    assert_rows(mixing(started("local", [1, 2, 3]), [1]), [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]])


def test_kernel_is_the_kernel_weights():
    kernel = KernelConfig(name="epanechnikov", bandwidth=2)
    principal = started("kernel", [1] * 3, side=[[0], [1], [9]], kernel=kernel)
    near = [[4 / 7, 3 / 7, 0], [3 / 7, 4 / 7, 0]]
    assert_rows(mixing(principal), [*near, [0, 0, 1]])
    assert_rows(mixing(principal, unhealthy=[2]), [*near, [0.5, 0.5, 0]])
    assert_rows(mixing(started("kernel", [1, 9])), [0.5, 0.5])


@pytest.mark.parametrize(("agents", "expected"), [(1, [1, 9]), (3, [2, 7]), (4, [3, 3.5])])
def test_median(agents, expected):
    values = torch.tensor([[1.0, 9], [100, 7], [2, -50], [4, 0]])[:agents]
    assert started("median", [1] * agents).combine(values).tolist() == expected


def test_trimmed_mean_drops_a_share_at_each_end():
    values = torch.tensor([[1.0, 0], [2, 90], [6, 3], [100, 9], [-70, -1]])
    assert started("trimmed_mean", [1] * 5).combine(values).tolist() == [3, 4]
    assert started("trimmed_mean", [1] * 5, trim=0.0).combine(values)[0] == pytest.approx(7.8)
    outliers = (torch.arange(100) < 29).float()[:, None]
    assert started("trimmed_mean", [1] * 100, trim=0.29).combine(outliers) == 0
    with pytest.raises(InputError, match=r"principal\.trim: should be less than 0\.5"):
        started("trimmed_mean", [1], trim=0.5)


def test_krum_picks_the_least_sum_over_nearest_neighbours():
    points = [0, 1, 3, 7, 100]
    # Two neighbours give 10, 5, 13, 52, ...; three give 59, 41, 29, 101, ...
    assert_rows(mixing(started("krum", [1] * 5), points=points), [0, 1, 0, 0, 0])
    assert_rows(mixing(started("krum", [1] * 5, faulty=0), points=points), [0, 0, 1, 0, 0])
    # Without the second agent: 58, 25, 65, ...
    assert_rows(mixing(started("krum", [1] * 5, faulty=1), [1], points), [0, 0, 1, 0, 0])
    assert_rows(mixing(started("krum", [1]), points=[5]), [1])


def test_krum_refuses_more_faulty_agents_than_it_can_withstand():
    with pytest.raises(InputError, match=r"principal\.faulty: Krum needs 7 agents"):
        started("krum", [1] * 6, faulty=2)


def test_krum_chooses_among_the_agents_that_trained():
    points = torch.tensor([0.0, 0, 0, 5, 6, 8])
    healthy, distances = torch.ones(6, dtype=torch.bool), (points[:, None] - points) ** 2
    evidence = Evidence(1, healthy, distances=distances, trained=points > 0)
    assert_rows(started("krum", [1] * 6).decide(evidence).p, [0, 0, 0, 1, 0, 0])
