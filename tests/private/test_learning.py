from dataclasses import replace

import pytest
import torch
from support.noise import seed_noise, silence_noise
from support.private_rows import SLIVER, error, learning_on, learnt, outline_of, site_rows

from elmix.distributed.group import Group
from elmix.federation.sums import Sums
from elmix.private.accountant import compose, mu_for
from elmix.private.common import Common
from elmix.private.learning import PLAN, STEPS
from elmix.private.noised import GRID
from elmix.private.outline import Outline, SiteRows


class Wire(Sums):
    def _add_up(self, what, own):
        self.last = own
        return own


@pytest.mark.parametrize("classes, limit", [(0, 0.2), (3, 0.25)])
def test_it_learns_from_a_sliver_of_the_ranges(monkeypatch, classes, limit):
    seed_noise(monkeypatch)
    outline = outline_of(classes)
    common = learnt(learning_on(outline, [site_rows(site, 500, classes) for site in range(4)]))
    assert ((common.scale / SLIVER).log().abs() < 0.7).all()
    fresh, loaded = site_rows(3, 1000, classes, seed=1), Common(outline)
    loaded.load_state_dict(common.state_dict())
    assert error(loaded(fresh.x, 3), fresh) < limit
    assert error(loaded(fresh.x, 3), fresh) < error(loaded(fresh.x), fresh) < 3.5 * limit


@pytest.mark.parametrize("classes, rows, size", [(0, 1, 1e9), (0, 30, 1), (3, 5, 1), (0, 1, "nan")])
def test_an_extreme_unit_moves_every_share_by_at_most_its_bound(monkeypatch, classes, rows, size):
    """Both start each sum from one state, so this also fails if a share reads other rows."""
    silence_noise(monkeypatch)
    usual = replace(site_rows(0, 300, classes), groups=torch.arange(300))
    others = replace(site_rows(1, 50, classes), groups=torch.arange(300, 350))
    x = torch.full((rows, 4), float(size))
    y = torch.zeros(rows, dtype=torch.long) if classes else -x[:, :1]
    patient = [SiteRows(site, x, y, torch.full([rows], -1)) for site in (0, 1)]  # at two sites
    wires = Wire(Group(None)), Wire(Group(None))
    without = learning_on(outline_of(classes), [usual, others], wires[0])
    with_it = learning_on(outline_of(classes), [patient[0], usual, others, patient[1]], wires[1])
    moves = []
    for _ in PLAN:
        with_it.restore(without.state())
        without.step(), with_it.step()
        moves.append((wires[0].last - wires[1].last).double().norm() / GRID)
    assert 0.7 < max(moves) <= 1


@pytest.mark.parametrize(
    "outline",
    [
        outline_of(),
        Outline(2, [], [], 1, [], 2, 1),
        Outline(1, [0], [[0, 0]], 0, [[0, 1]] * 2, 0, 3),
    ],
)
def test_the_sums_follow_the_plan_even_with_no_rows(monkeypatch, outline):
    seed_noise(monkeypatch)
    spent = []
    common = learnt(learning_on(outline, [], on_spend=spent.append))
    assert [each.what for each in spent] == [what for what, _ in PLAN]
    assert compose(each.mu for each in spent) == pytest.approx(mu_for(4, 1e-5))
    assert common(torch.zeros(2, outline.inputs), 0).isfinite().all()


@pytest.mark.parametrize("stop", [3, STEPS - 10])
def test_it_resumes_from_any_step(monkeypatch, stop):
    silence_noise(monkeypatch)
    first, second = (learning_on(outline_of(), [site_rows(0, 100)]) for _ in range(2))
    for _ in range(stop):
        first.step()
    second.restore(first.state())
    torch.testing.assert_close(
        learnt(first).state_dict(), learnt(second).state_dict(), rtol=0, atol=0
    )
