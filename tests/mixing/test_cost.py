"""What a round of `heldout` costs a site with `exchange=sharded`, in counts, on real ranks."""

import gc
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from support.ranks import join, run_ranks

import elmix
from elmix.core.serialization import pack, unpack
from elmix.distributed.sent import SentLog

INPUTS, HIDDEN, ROWS = 300, 320, 12
MODEL_BYTES = 4 * INPUTS * HIDDEN
SIZES = (6, 12)


def tensor_bytes():
    tensors = [
        each for each in gc.get_objects() if type(each) in (torch.Tensor, torch.nn.Parameter)
    ]
    return sum({(s := t.untyped_storage()).data_ptr(): s.nbytes() for t in tensors}.values())


def cost(group, principal, sent):
    """Of the second round: the bytes sent, the rows predicted, and the most bytes in tensors."""
    layers = torch.nn.Linear(INPUTS, HIDDEN), torch.nn.ReLU(), torch.nn.Linear(HIDDEN, 3)
    model, rows = torch.nn.Sequential(*layers), (torch.randn(40, INPUTS), torch.arange(40) % 3)
    options = {"heldout": rows, "heldout_at": "sites", "exchange": "sharded", "group": group}
    mixer = elmix.Mixer(model, principal, **options)
    mixer.mix()
    model[0].weight.data += 0.01 * torch.randn(HIDDEN, INPUTS)
    predicted, memory = [], [0]

    def count(_, inputs):
        predicted.append(len(inputs[0]))
        memory.append(tensor_bytes())

    model.register_forward_pre_hook(count)
    sent.clear()
    mixer.mix()
    return {"bytes": sum(sent), "rows": sum(predicted), "memory": max(memory)}


def on_each_rank(folder):
    rank, sent, found = join().rank, [], {}
    SentLog.add = lambda _, message: sent.append(message.size * len(message.to))
    gc.freeze()  # so that only what is made from now on is searched for tensors
    for size in SIZES:
        group = dist.new_group(range(size))
        for principal in ("fedavg", "heldout") if rank < size else ():
            found[principal, size] = cost(group, principal, sent)
            gc.collect()
    (folder / str(rank)).write_bytes(pack(found))


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cost")
    run_ranks(max(SIZES), __file__, folder)
    return [unpack((folder / str(rank)).read_bytes()) for rank in range(max(SIZES))]


@pytest.mark.parametrize("size", SIZES)
def test_a_round_sends_about_twice_the_bytes_of_averaging(ranks, size):
    for found in ranks[:size]:
        assert MODEL_BYTES < found["fedavg", size]["bytes"] < 2.2 * MODEL_BYTES
        assert found["heldout", size]["bytes"] <= 2.2 * found["fedavg", size]["bytes"]


def test_the_work_and_the_memory_of_a_site_do_not_grow_with_the_sites(ranks):
    for found in ranks[1 : min(SIZES)]:
        few, many = (found["heldout", size] for size in SIZES)
        assert few["rows"] == many["rows"] == 3 * ROWS
        assert 2 * MODEL_BYTES < many["memory"] < few["memory"] + 0.1 * MODEL_BYTES


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]))
