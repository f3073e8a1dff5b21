"""The same cases on four real ranks and in one process."""

import sys
from pathlib import Path

import pytest
import torch
from support.ranks import join, run_ranks
from support.training import PRINCIPALS, make, own, run, thetas

from elmix import ElmixError
from elmix.core.serialization import pack, unpack
from elmix.distributed import transport
from elmix.distributed.group import Group
from elmix.distributed.transport import PACKET
from elmix.exchange import flat, sharded

NAN = {"sites": ["4"], "updates": "nan", "from_round": 2}
CASES = {
    **{name: {"principal": name, "agents": 7, "corrupt": NAN} for name in PRINCIPALS},
    "one each": {"agents": 4, "data": "digits"},
    "many each": {"agents": 13, "agent": {"finetune_steps": 2}},
    "body and head": {"agents": 5, "data": "digits", "principal": own("PassesBodiesOn")},
    "buffers": {"data": own("unequal"), "model": own("Awkward")},
    "local buffers": {
        "data": own("unequal"),
        "model": own("Awkward"),
        "agent": {"buffers": "local"},
    },
}
EXCHANGES = ["all_gather", "sharded"]


def outcome(group, case, exchange):
    training = make(group, **CASES[case], exchange=exchange)
    run(training)
    summary = training.finish()
    parts = group.gather(thetas(training).cpu())
    if summary is None:
        return None
    return {
        "theta": torch.cat(parts),
        "p": torch.tensor(summary.mixing or []),
        "scores": torch.tensor([summary.test, summary.heldout_loss]),
    }


def failure(group, **settings):
    try:
        make(group, **settings)
    except ElmixError as error:
        return str(error)


def on_each_rank(folder, device):
    group = join(device)
    # Small chunks, so that these small models take several, the last one ragged.
    sharded.INBOX, flat.CHUNK = 64, 64
    transport.GATHER_IN_PLACE_FROM = 1000  # the larger cases
    found = {(case, way): outcome(group, case, way) for case in CASES for way in EXCHANGES}
    make(group, data=own("lazy_parts", log=str(folder / "opened")))
    found["errors"] = group.gather(
        [
            failure(group, agents=group.size - 1),
            failure(group, model=own("Awkward") if group.rank == 1 else "linear"),
            failure(group, data=own("unequal", heldout_share=0)),
        ]
    )
    long = torch.arange(PACKET * 2).view(2, -1).T
    echo = group.scatter([long + rank for rank in range(group.size)])
    found["echo"] = group.gather(echo if group.rank != 1 else "short")
    if group.is_principal:
        (folder / "found").write_bytes(pack(found))


def on_ranks(folder, ranks, device):
    run_ranks(ranks, __file__, folder, device)
    return unpack((folder / "found").read_bytes())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def found(folder):
    return on_ranks(folder, 4, "cpu")


@pytest.mark.parametrize("case", CASES)
def test_ranks_and_exchanges_agree_up_to_rounding(found, case):
    alone = outcome(Group(), case, "all_gather")
    for exchange in EXCHANGES:
        torch.testing.assert_close(found[case, exchange], alone, atol=1e-4, rtol=0)


def test_a_rank_opens_only_its_own_data(found, folder):
    opened = [(folder / f"opened.{rank}").read_text().split() for rank in range(4)]
    assert opened == [["a", "b", "heldout", "side"], ["c"], ["d"], ["e"]]


def test_every_rank_learns_the_cause_of_a_bad_start(found):
    assert len(found["errors"]) == 4
    for too_many, unlike, no_heldout in found["errors"]:
        assert "more ranks (4) than agents (3)" in too_many
        assert '"1.weight" is (1, 8) float32 on rank 0 and missing on rank 1' in unlike
        assert "needs held-out rows" in no_heldout


def test_long_and_strided_messages_arrive_intact(found):
    assert found["echo"][1] == "short"
    assert torch.equal(found["echo"][3], torch.arange(PACKET * 2).view(2, -1).T + 3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_gpus_agree_with_the_cpu(tmp_path):
    ranks = min(torch.cuda.device_count(), 4)
    on_gpus = on_ranks(tmp_path, ranks, "cuda") if ranks > 1 else None
    for case in ("moments", "heldout", "median", "krum", "many each"):
        alone = outcome(Group(), case, "all_gather")
        for way in EXCHANGES:
            result = on_gpus[case, way] if on_gpus else outcome(Group(None, "cuda:0"), case, way)
            torch.testing.assert_close(result, alone, atol=2e-3, rtol=0)


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]), sys.argv[2])
