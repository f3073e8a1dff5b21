from dataclasses import replace

import pytest
import torch
from support.parts import Awkward
from support.training import make, own, run

import elmix
from elmix.predict.new_site import Interpolation
from elmix.runs.model_files import save_models
from elmix.runs.summary import write_summary


def draw(*shape):
    return torch.rand(
        *shape, generator=torch.Generator().manual_seed(shape[1]), dtype=torch.float64
    )


def test_a_smooth_model_is_recovered_whatever_the_units_and_the_useless_columns():
    side = draw(30, 3) * torch.tensor([1e-6, 1e6, 0])
    thetas = torch.cat([(3e6 * side[:, :1]).sin(), 1e6 * side[:, :1]], dim=1)
    weights = Interpolation(side, thetas).weights(torch.tensor([0.4e-6, 9e5, 7]).double())
    assert weights.sum().item() == pytest.approx(1)
    assert (weights @ thetas).tolist() == pytest.approx([0.932, 0.4], abs=0.02)


def test_models_that_differ_only_by_noise_are_averaged():
    weights = Interpolation(draw(20, 1), draw(20, 500)).weights(draw(20, 1)[0])
    assert weights.tolist() == pytest.approx([1 / 20] * 20, abs=0.03)


@pytest.mark.parametrize("sites", [1, 2, 5])
@pytest.mark.parametrize("place", [0.5, 1e300])
def test_weights_are_sound_for_few_sites_equal_sites_and_far_places(sites, place):
    for side in (draw(sites, 2), torch.ones(sites, 2).double()):
        weights = Interpolation(side, draw(sites, 4)).weights(side.new_full((2,), place))
        assert weights.sum().item() == pytest.approx(1)
        assert weights.abs().max() < 1.5


def test_a_new_site_takes_nothing_from_a_distrusted_one_and_keeps_buffers_sound(tmp_path):
    training = make(data=own("unequal"), model=own("Awkward"), principal="local")
    run(training)
    summary, models = training.finish(), training.models()
    models["2"].head.bias.data.fill_(1e6)
    save_models(tmp_path, training.config, training.federation, models, training.group, True)
    sites = summary.sites | {"2": replace(summary.sites["2"], trust=0.01)}
    write_summary(tmp_path, replace(summary, sites=sites))
    model = elmix.load(tmp_path).model(side={"s1": 2})
    assert isinstance(model, Awkward)
    assert model.head.bias.abs().item() < 10
    assert model.mask.tolist() == [0, -torch.inf]
    assert model.norm.running_var.min() > 0
    assert model.calls.item() in {other.calls.item() for other in models.values()}
    assert torch.equal(model.frozen.weight, models["0"].frozen.weight)
