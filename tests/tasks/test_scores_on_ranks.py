"""Three real ranks: a principal with no site, and two with sites."""

import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from support import task_parts
from support.ranks import join, run_ranks
from support.task_parts import Causal, Net, part
from support.training import make, run
from torch import nn

import elmix
from elmix.core.serialization import pack, unpack
from elmix.distributed import group as wire

WORDS = 50_000
LANGUAGE = {"data": part("tokens", count=120), "model": part("Causal", words=WORDS)}
CASES = {
    "vocabulary": {**LANGUAGE, "exchange": "sharded"},
    "vocabulary at sites": {**LANGUAGE, "heldout_at": "sites"},
    "dict": {
        "data": part("rows", target="multi_float"),
        "model": part("Net", gives="row", wrapped=True),
        "agent": {"loss": part("penalised"), "metric": "auc"},
        "exchange": "sharded",
    },
}


def scores(case, group=None):
    agent = {"lr": 0.5, "local_steps": 1, "batch_size": 2, **CASES[case].get("agent", {})}
    settings = {"agents": 3, "rounds": 2, "principal": "heldout", "dedicated_principal": True}
    data = CASES[case]["data"] | {"test_share": 0.1}
    training = make(group, **settings | CASES[case] | {"agent": agent, "data": data})
    run(training)
    summary = training.finish()
    found = summary and summary.scores.classification
    return summary and [summary.test, summary.heldout_loss, found.accuracy, found.naive_accuracy]


def trust(rank, model, x, y, loss, wrong, **options):
    """Rank 2 trains on `wrong` labels."""
    heldout = (x[:40], y[:40])
    mixer = elmix.Mixer(model, "heldout", heldout=heldout, every=4, **options)
    optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
    for _ in range(24):
        optimizer.zero_grad()
        loss(model(x[40:]), (wrong if rank == 2 else y)[40:]).backward()
        optimizer.step()
        mixer.step()
    return mixer.trust


def refusal(model, heldout, **options):
    try:
        elmix.Mixer(model, "heldout", heldout=heldout, **options)
    except elmix.InputError as error:
        return str(error)
    return ""


def mixers(rank):
    torch.manual_seed(0)
    x, multi = task_parts.rows("multi").tensors
    places = task_parts.rows("places", gap=255).tensors[1]
    ids = task_parts.tokens()["labels"]

    def gapped(logits, y):
        return task_parts.last_loss(logits, y, 255)

    def binary(logits, y):
        return F.binary_cross_entropy_with_logits(logits, y.float())

    shifted = places.where(places == 255, (places + 1) % 3)
    body = nn.Sequential(nn.Linear(3, 16), nn.ReLU())
    return {
        "trust": {
            "multi-label": trust(rank, Net("row"), x, multi, binary, 1 - multi),
            "places": trust(rank, Net("last"), x, places, gapped, shifted, ignore_index=255),
            "causal": trust(rank, Causal(), ids, ids, task_parts.next_token_loss, (ids + 3) % 8),
        },
        "refusals": {
            "local=": refusal(body, (x[:, 0], multi[:, 0])),
            "ignore_index": refusal(Net("last"), (x, places), heldout_at="sites"),
            "next_token": refusal(Causal(style="none"), (ids, ids)),
        },
    }


def on_each_rank(folder):
    group, sizes, found = join(), [], {}
    wire.pack = lambda tree: sizes.append(len(data := pack(tree))) or data
    for case in CASES:
        sizes.clear()
        found[case] = {"scores": scores(case, group), "largest": max(sizes)}
    (folder / str(group.rank)).write_bytes(pack(found | mixers(group.rank)))


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    run_ranks(3, __file__, folder := tmp_path_factory.mktemp("ranks"))
    return [unpack((folder / str(rank)).read_bytes()) for rank in range(3)]


@pytest.mark.parametrize("case", CASES)
def test_ranks_score_as_one_process_does_and_send_no_rows_logits(ranks, case):
    assert ranks[0][case]["scores"] == pytest.approx(scores(case), rel=1e-3)
    one_row = 8 * WORDS * 4  # bytes
    assert max(rank[case]["largest"] for rank in ranks[1:]) < one_row / 10


@pytest.mark.parametrize("case", ["multi-label", "places", "causal"])
def test_a_mixer_distrusts_the_rank_with_wrong_labels(ranks, case):
    assert (ranks[0]["trust"][case] > 0.5).tolist() == [True, True, False]


def test_every_rank_of_a_mixer_is_told_what_settles_a_doubt(ranks):
    for rank in ranks:
        for remedy, message in rank["refusals"].items():
            assert remedy in message


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]))
