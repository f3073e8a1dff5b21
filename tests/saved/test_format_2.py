"""Model files with a frozen base beside them, as first written. The base is far below the size from
which a run would split it off, to keep the files small."""

from pathlib import Path

import torch
from torch import nn

import elmix

SAVED = Path(__file__).parent / "format_2"


def test_sites_load_with_their_frozen_base():
    run = elmix.load(SAVED, model=nn.Sequential(nn.Linear(8, 2), nn.Linear(2, 1)))
    predictions = [run.predict(torch.ones(1, 8), site).iloc[0, 0] for site in run.sites]
    assert predictions == [2 * 8.5 * 1 + 0.25, 2 * 8.5 * 2 + 0.25]
