"""Masked sums on real ranks: a dedicated principal and three sites."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ranks import join, run_ranks

from elmix.config.schema import PrivacyConfig
from elmix.core.serialization import pack, unpack
from elmix.distributed.group import Group
from elmix.distributed.relay import choose_transport
from elmix.federation import fixed_point
from elmix.federation.masked import make_sums
from elmix.federation.masks import NEIGHBOURS, Masks, new_key

MASKED = PrivacyConfig(sums="masked")
SHARES = {
    "counts": torch.tensor([[1, 2], [30, -40], [500, 2**60]]),
    "gradients": torch.tensor([[0.5, -1], [torch.nan, 8], [0.25, 3]]),
    "statistics": torch.tensor([[1e-200, 1e300], [3e-200, -0.1], [0, -1e300]], dtype=torch.float64),
    "absurd": torch.tensor([[1e30], [1e30], [1e30]]),
}


def on_each_rank(folder):
    group, sent = join(), []
    sums, add_up = make_sums(MASKED, group, has_sites=group.rank > 0), group.add_up
    group.add_up = lambda words, *rest, **named: (
        sent.append(words.clone()) or add_up(words, *rest, **named)
    )
    own = slice(max(group.rank - 1, 0), group.rank)
    totals = {what: sums.total(what, shares[own]) for what, shares in SHARES.items()}
    sent.clear()
    zeros = torch.zeros(1, 40_000, dtype=torch.int64)[: group.rank]
    found = [sums.total("zeros", zeros) for _ in range(2)]
    secret = sums.secret()
    group.connect(choose_transport(group.handle, group.device), group.present)
    found.append(sums.total("zeros", zeros))
    results = {"totals": totals, "zeros": found, "sent": sent, "secret": secret}
    (folder / str(group.rank)).write_bytes(pack(results | {"fingerprints": sums.fingerprints}))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("masked")


@pytest.fixture(scope="module")
def outputs(folder):
    return run_ranks(4, __file__, folder)


@pytest.fixture(scope="module")
def ranks(folder, outputs):
    return [unpack((folder / str(rank)).read_bytes()) for rank in range(4)]


def test_the_masks_cancel_exactly(ranks):
    for rank in ranks:
        totals = {what: total.tolist() for what, total in rank["totals"].items()}
        assert totals["counts"] == [531, 2**60 - 38]
        assert totals["gradients"] == [0.75, 2]
        assert totals["statistics"] == pytest.approx([4e-200, -0.1], rel=1e-15, abs=0)
        assert not torch.stack(rank["zeros"]).any()


def test_an_absurd_share_is_clipped_and_does_not_wrap(ranks):
    assert ranks[0]["totals"]["absurd"].item() == 3 * fixed_point.largest(4)


def test_what_a_site_sends_is_noise_that_never_repeats(ranks):
    words = torch.cat([each for rank in ranks[1:] for each in rank["sent"]])
    assert len(words.unique()) == len(words) == 3 * 3 * 40_000
    assert np.unpackbits(words.numpy().view(np.uint8)).mean() == pytest.approx(0.5, abs=1e-3)


def test_new_members_agree_on_new_keys_and_all_see_one_fingerprint(ranks):
    first, second = ranks[0]["fingerprints"]
    assert first != second and all(rank["fingerprints"] == [first, second] for rank in ranks)


def test_the_sites_share_a_secret_that_the_principal_lacks(ranks):
    principal, *sites = (rank["secret"] for rank in ranks)
    assert principal is None and len(set(sites)) == 1 and len(sites[0]) == 32


def test_one_process_needs_no_masks():
    sums = make_sums(MASKED, Group())
    assert sums.totals_only and not sums.masked


@pytest.mark.parametrize("members", [2, 2 * NEIGHBOURS + 1, 20])
def test_masks_cancel_among_any_ranks_and_only_among_them_all(members):
    own = {3 * n + 1: new_key() for n in range(members)}
    keys = {rank: key.public_key().public_bytes_raw() for rank, key in own.items()}
    words = np.zeros((members, 50), np.int64)
    for row, (rank, key) in zip(words, own.items(), strict=True):
        Masks(rank, key, keys).apply(row)
    partial = words.cumsum(0)
    assert partial[:-1].all() and not partial[-1].any()


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=5))
def test_a_statistic_of_any_size_survives_as_words(values):
    words = fixed_point.encode(np.array(values, np.float64), ranks=3)
    assert fixed_point.decode(words, np.dtype("float64")).tolist() == values


if __name__ == "__main__":
    os.environ["ELMIX_RELAY"] = "1"
    on_each_rank(Path(sys.argv[1]))
