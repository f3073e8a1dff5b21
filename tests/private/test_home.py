from dataclasses import asdict, replace

import pytest
import torch
from support.noise import seed_noise
from support.private_rows import SLIVER, error, learning_on, learnt, outline_of, site_rows

from elmix.private.home import Personal, fit_at_home


@pytest.fixture(scope="module")
def commons():
    with pytest.MonkeyPatch.context() as monkeypatch:
        seed_noise(monkeypatch)
        sites = {classes: [site_rows(s, 500, classes) for s in range(4)] for classes in (0, 3)}
        return {c: learnt(learning_on(outline_of(c), rows)) for c, rows in sites.items()}


@pytest.mark.parametrize("classes", [0, 3])
def test_a_small_site_gains_from_the_common_model_and_can_be_saved(commons, classes):
    outline, rows, fresh = (
        outline_of(classes),
        site_rows(1, 20, classes),
        site_rows(1, 999, classes, 1),
    )
    joined, alone = (fit_at_home(outline, common, rows, 0) for common in (commons[classes], None))
    assert error(joined(fresh.x), fresh) < 0.8 * error(alone(fresh.x), fresh)
    loaded = Personal(asdict(outline))
    loaded.load_state_dict(joined.state_dict())
    assert torch.equal(loaded(fresh.x), joined(fresh.x))


@pytest.mark.parametrize(
    "relation, limit",
    [
        (lambda z: -z[:, 0] - z[:, 1].abs(), 0.02),  # against the others, which ramps follow
        (lambda z: z[:, 0].sign() * z[:, 2].sign(), 0.4),  # which only trees do
    ],
)
def test_a_site_learns_a_relation_of_its_own(commons, relation, limit):
    rows, fresh = (
        replace(each, y=SLIVER * relation((each.x + 0.9) / SLIVER)[:, None])
        for each in (site_rows(0, 600), site_rows(0, 600, seed=1))
    )
    assert error(fit_at_home(outline_of(), commons[0], rows, 0)(fresh.x), fresh) < limit


def test_copies_within_a_group_do_not_flatter_the_trees(commons):
    rows = site_rows(0, 40)
    y = rows.y + SLIVER * torch.randn(40, 1, generator=torch.Generator().manual_seed(0))
    copies = replace(rows, x=rows.x.repeat(8, 1), y=y.repeat(8, 1))
    grouped = replace(copies, groups=torch.arange(40).repeat(8))
    blind, aware = (fit_at_home(outline_of(), commons[0], each, 0) for each in (copies, grouped))
    assert blind.shares[0] < 0.1 and aware.shares[0] > 0.5


@pytest.mark.parametrize("classes", [0, 3])
@pytest.mark.parametrize("count, copies", [(0, 1), (1, 1), (2, 1), (1, 9), (3, 4)])
def test_very_few_different_rows_give_sound_predictions(commons, classes, count, copies):
    rows, fresh = site_rows(0, count, classes), site_rows(0, 50, classes, 1)
    rows = replace(rows, x=torch.cat([rows.x] * copies), y=torch.cat([rows.y] * copies))
    for common in (commons[classes], None) if count else [commons[classes]]:
        outputs = fit_at_home(outline_of(classes), common, rows, 0)(fresh.x)
        assert outputs.isfinite().all() and error(outputs, fresh) < 20


def test_with_no_rows_it_is_the_common_model_at_a_new_site(commons):
    x = site_rows(0, 9).x
    assert torch.equal(fit_at_home(outline_of(), commons[0], site_rows(2, 0), 0)(x), commons[0](x))
