"""Totals on real ranks: a dedicated principal, a rank with one site, and a rank with two."""

import json
import os

import numpy as np
import pytest
import torch
from support.ranks import join, run_ranks

from elmix.distributed.group import Group
from elmix.federation.sums import Sums

HOSTED = [[], [0], [1, 2]]
SHARES = {
    "counts": np.array([[[1, 2]], [[30, 40]], [[500, 2**40]]]),
    "gradients": torch.tensor([[0.5, -1], [torch.nan, 8], [0.25, 3]]),
    "statistics": np.array([1e-200, 3e-200, np.inf]),
}
TOTALS = {"counts": [[531, 2**40 + 42]], "gradients": [0.75, 2], "statistics": 4e-200}


def totals(sums, sites):
    return {what: sums.total(what, shares[sites]).tolist() for what, shares in SHARES.items()}


def test_one_process_adds_its_sites_shares_but_for_those_that_are_not_finite():
    assert totals(Sums(Group()), [0, 1, 2]) == TOTALS


@pytest.mark.parametrize("relay", ["0", "1"])
def test_every_rank_gets_what_one_process_gets(relay, monkeypatch):
    monkeypatch.setenv("ELMIX_RELAY", relay)
    assert [json.loads(out.splitlines()[-1]) for out in run_ranks(3, __file__)] == [TOTALS] * 3


if __name__ == "__main__":
    print(json.dumps(totals(Sums(join()), HOSTED[int(os.environ["RANK"])])))
