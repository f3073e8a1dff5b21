import pytest
import torch
from sklearn.datasets import load_digits
from support.training import make, run

from elmix.config.components import choose
from elmix.data.digits import _load, _rotate


def test_the_digits_are_those_of_scikit_learn():
    images, labels = _load()
    expected = load_digits()
    assert (images[:, 0].numpy() == expected.images).all()
    assert (labels.numpy() == expected.target).all()


def test_a_quarter_turn_is_a_rotation():
    images = _load()[0][:5]
    turned = _rotate(images, torch.tensor(90.0, dtype=torch.float64))
    torch.testing.assert_close(turned, images.rot90(1, (2, 3)), atol=1e-4, rtol=0)


def test_the_angle_is_the_side_information():
    side = make(data=choose("data", "digits", max_angle=90), agents=4).federation.side
    assert (side.columns, side.values[:, 0].tolist()) == (["angle"], [0, 30, 60, 90])


@pytest.mark.parametrize("split", ["rotated", "even", "dirichlet"])
def test_every_digit_is_used_once_and_no_site_is_empty(split):
    data = choose("data", "digits", split=split, concentration=0.01)
    federation = make(data=data, agents=40).federation
    assert all(len(site.train) and len(site.test) for site in federation.sites)
    parts = [federation.heldout.rows, *(r for s in federation.sites for r in (s.train, s.test))]
    assert torch.equal(torch.cat([part.y for part in parts]).bincount(), _load()[1].bincount())


def test_without_a_heldout_share_those_rows_train_and_the_test_rows_stay():
    usual, without = (
        make(data=choose("data", "synthetic", heldout_share=share), principal="fedavg").federation
        for share in (0.1, 0)
    )
    assert without.heldout is None
    for a, b in zip(usual.sites, without.sites, strict=True):
        assert torch.equal(a.test.x, b.test.x)
        assert (len(a.train), len(b.train)) == (140, 160)


def test_synthetic_coefficients_vary_smoothly_with_s():
    sites = make(data=choose("data", "synthetic", noise=0), agents=12).federation.sites
    fits = torch.stack([torch.linalg.lstsq(s.train.x, s.train.y).solution[:, 0] for s in sites])
    assert fits.diff(dim=0).norm(dim=1).max() < 0.3 * (fits[0] - fits[-1]).norm()


@pytest.mark.parametrize("model", ["linear", "mlp", "cnn"])
def test_each_model_learns_the_digits(model):
    training = make(data=choose("data", "digits", split="even"), model=model, agents=2, rounds=12)
    run(training)
    assert training.finish().test < 0.35
