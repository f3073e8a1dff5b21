"""The example of Opacus with Mixer."""

import json
import os
import runpy
from pathlib import Path

import pytest
import torch
from support.ranks import join, run_ranks
from torch.nn.utils import parameters_to_vector
from torch.utils.data import TensorDataset

import elmix

EXAMPLE = str(Path(__file__).parents[1] / "examples" / "private_training.py")


def train_alone(example):
    """The parameters after training from a known seed, and whether that seed was drawn on."""
    torch.manual_seed(0)
    model, rows = torch.nn.Linear(4, 2), TensorDataset(*example["make_rows"](200))
    mixer, state = elmix.Mixer(model, "fedavg", every=50), torch.get_rng_state()
    example["train"](model, rows, mixer)
    drawn_on = not torch.equal(state, torch.get_rng_state())
    return parameters_to_vector(model.parameters()).tolist(), drawn_on


def on_each_rank():
    example, mixes, mix = runpy.run_path(EXAMPLE), [], elmix.Mixer.mix
    join()
    elmix.Mixer.mix = lambda mixer: mixes.append(mix(mixer))
    example["main"]()
    print(len(mixes))
    del os.environ["WORLD_SIZE"]  # the group is gone, and each rank goes on by itself
    print(json.dumps(train_alone(example)))


@pytest.fixture(scope="module")
def printed():
    return [output.splitlines()[-3:] for output in run_ranks(2, __file__)]


def test_sites_of_unequal_size_learn_and_spend_their_epsilon(printed):
    for result, mixes, _ in printed:
        *_, accuracy, _, _, epsilon = result.split()
        assert float(accuracy) > 0.85
        assert 2.9 <= float(epsilon) <= 3.0
        assert int(mixes) == 20


def test_the_global_seed_decides_neither_the_noise_nor_the_batches(printed):
    (first, first_drew), (second, second_drew) = (json.loads(lines[-1]) for lines in printed)
    assert first != second
    assert not first_drew and not second_drew


if __name__ == "__main__":
    on_each_rank()
