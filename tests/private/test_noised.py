"""The clip, and the size of the noise. The last test runs this file on real ranks."""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from support.noise import seed_noise, silence_noise
from support.ranks import join, run_ranks

from elmix.config.schema import PrivacyConfig
from elmix.core.serialization import pack, unpack
from elmix.distributed.group import Group
from elmix.federation.masked import make_sums
from elmix.federation.sums import Sums
from elmix.private import noise
from elmix.private.noised import GRID, NoisedSums, Spending, clipped_sum, noise_share

HOSTED, WIDE = [0, 1, 3, 2], 40_000


def outer(values):
    return lambda rows: [(values[rows, :2], values[rows, 2:]), (values[rows], values[rows, :1])]


def flat(values, units, bound=2.0):
    return torch.cat([part.flatten() for part in clipped_sum(outer(values), units, bound)])


def usual(rows):
    return 0.3 * torch.randn(rows, 5, generator=torch.Generator().manual_seed(0)).double()


@pytest.mark.parametrize("rows", [1, 7, 3000])
@pytest.mark.parametrize("size", [3, 1e30, 1e200, torch.inf, torch.nan])
def test_an_extreme_unit_moves_the_share_by_at_most_the_bound(rows, size):
    values, units = usual(2500), torch.arange(2500)
    planted = torch.cat([values[:9], torch.full((rows, 5), size, dtype=torch.float64), values[9:]])
    planted_units = torch.cat([units[:9], torch.full([rows], -1), units[9:]])
    moved = sum(step**2 for step in (flat(planted, planted_units) - flat(values, units)).tolist())
    assert moved <= GRID**2
    assert moved > (0.95 * GRID) ** 2 if size < 1e100 else moved == 0


def test_small_shares_add_up_as_they_are(monkeypatch):
    silence_noise(monkeypatch)
    values, sums = usual(3000), NoisedSums(Sums(Group(None)), [1], lambda spending: None)
    totals = sums.total("sum", outer(values), torch.arange(3000), 10.0, 1.0)
    for total, (left, right) in zip(totals, outer(values)(slice(None)), strict=True):
        torch.testing.assert_close(total, left.T @ right, rtol=1e-3, atol=0.02)


def test_the_spending_is_reported_first_and_can_be_refused():
    sums, told = Sums(Group(None)), []
    sums._add_up = lambda what, own: pytest.fail("a share left")

    def refuse(spending):
        told.append(spending)
        raise PermissionError

    with pytest.raises(PermissionError):
        NoisedSums(sums, [1], refuse).total("sum", outer(usual(3)), torch.arange(3), 2.0, 0.5)
    assert told == [Spending("sum", 0.5, 2.0)]


@pytest.mark.parametrize("ranks", [2, 3, 4, 5])
def test_what_rank_0_and_any_other_do_not_know_is_enough(ranks):
    for hosted in product([0, 1, 2, 5], repeat=ranks):
        shares = [noise_share(hosted, rank, True) for rank in range(ranks)]
        assert all(
            share == 1 for rank, share in enumerate(shares) if hosted[rank] == sum(hosted) > 0
        )
        for victim, other in product(np.flatnonzero(hosted), range(ranks)):
            curious = {0, other} - {victim}
            assert sum(s for rank, s in enumerate(shares) if rank not in curious) >= 1 - 1e-12
        assert [noise_share(hosted, rank, False) for rank in range(ranks)] == list(np.sign(hosted))


@pytest.mark.parametrize("sites, variance", [(1, 1), (2, 2), (3, 3), (4, 2), (12, 1.2)])
def test_one_process_adds_what_a_rank_for_each_site_would(monkeypatch, sites, variance):
    seed_noise(monkeypatch)
    sums = NoisedSums(Sums(Group(None)), [sites], lambda spending: None)
    assert sites * noise_share([1] * sites, 0, True) == pytest.approx(variance)
    assert sums.deviation(3, 0.5) == pytest.approx(6 * variance**0.5)
    assert only_noise(sums).std() == pytest.approx(6 * variance**0.5, rel=0.02)


def test_the_others_make_up_for_an_absent_rank():
    sums = Sums(Group.unconnected(1, 5, torch.device("cpu")))
    sums.masked, noised = True, NoisedSums(sums, [0, 1, 1, 1, 1], lambda spending: None)
    assert noised.deviation(1, 1) ** 2 == pytest.approx(4 / 3)
    sums.group.absent = frozenset([3])
    assert noised.deviation(1, 1) ** 2 == pytest.approx(3 / 2)


def only_noise(sums):
    none = torch.empty(0, WIDE)
    return sums.total("sum", lambda rows: [(none[:, :1], none)], torch.arange(0), 3, 0.5)[0][0]


def on_each_rank(folder):
    group, own = join(), []
    noise.urandom = np.random.default_rng(group.rank).bytes
    masked = make_sums(PrivacyConfig(sums="masked"), group, has_sites=group.rank > 0)
    add_up = masked._add_up
    masked._add_up = lambda what, share: own.append(share.clone()) or add_up(what, share)
    total = only_noise(NoisedSums(masked, HOSTED, lambda spending: None))
    (folder / str(group.rank)).write_bytes(pack([total, own[0].double() * 3 / GRID]))


def test_real_ranks_add_parts_for_the_fewest_honest_sites(tmp_path):
    run_ranks(4, __file__, tmp_path)
    totals, parts = zip(*(unpack((tmp_path / str(r)).read_bytes()) for r in range(4)), strict=True)
    assert all(torch.equal(total, totals[0]) for total in totals)
    assert [part.var() / 36 for part in parts] == pytest.approx([0, 1 / 3, 1, 2 / 3], rel=0.03)
    assert (totals[0] - parts[2]).std() == pytest.approx(6, rel=0.02)  # what the largest sees


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]))
