from dataclasses import replace

import pytest
import torch
from support.tabular import model_for, rows_of

from elmix.errors import InputError


def test_ramps_cut_a_skewed_input_into_even_shares_and_a_flag_gets_none():
    rows = rows_of(lambda u, v: u, 8000)
    x = torch.stack([rows.x[:, 0].exp(), (rows.x[:, 1] > 0).float()], 1)
    features = model_for(replace(rows, x=x), width=4).features
    assert features.source[2:-1].tolist() == [0] * 32
    z = features(x)
    rising = ((z > features.low) & (z < features.high))[:, 2:-1].float().mean(0)
    assert rising.tolist() == pytest.approx([1 / 32] * 32, abs=0.015)
    assert z.mean(0).tolist() == pytest.approx([0] * 34 + [1], abs=0.005)


@pytest.mark.parametrize(
    ("count", "alone", "width"),
    [(19_999, False, 48), (20_000, False, 64), (100_000, False, 96), (20_000, True, 16)],
)
def test_saved_models_of_automatic_width_keep_their_shapes(count, alone, width):
    assert model_for(rows_of(lambda u, v: u, count), alone, version=1).bias.shape[-1] == width


def test_rows_that_are_not_floats_are_refused():
    rows = rows_of(lambda u, v: u)
    with pytest.raises(InputError, match="one tensor of floats"):
        model_for(replace(rows, x=rows.x.long()))
