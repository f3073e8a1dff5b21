import shutil
import sys
from pathlib import Path

import pytest
import torch
from support.ranks import join, run_ranks

from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.errors import InputError
from elmix.runs import parts
from elmix.runs.checkpoints import Checkpoint, Checkpoints
from elmix.runs.lock import lock_folder


def checkpoint(round, hosted):
    agents = {agent: {"theta": torch.full((2,), round + agent / 8)} for agent in hosted}
    return Checkpoint(round, agents, {"trust": [round]}, {"rows": "7"})


def assert_holds(loaded, round, hosted):
    assert (loaded.round, loaded.identity) == (round, {"rows": "7"})
    thetas = {agent: state["theta"].tolist() for agent, state in loaded.agents.items()}
    assert thetas == {agent: [round + agent / 8] * 2 for agent in hosted}


def test_a_later_format_is_refused_rather_than_skipped(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(parts, "FORMAT", 3)
        header = parts.Header(1, "attempt", 0, 2, [0], absent=[1])
        parts.write_part(tmp_path / "checkpoints" / "round-000001" / "rank-0.part", header, {})
    with pytest.raises(InputError, match="format 3"):
        Checkpoints(tmp_path, Group(), keeper=0, keep=2).newest()


def test_ranks_with_folders_of_their_own(tmp_path):
    outputs = run_ranks(3, __file__, tmp_path)
    assert "round 3 is not whole: the part of rank 2 is missing" in outputs[0]


def on_three_ranks(root):
    group = join()
    before, after = Layout((2, 2, 1)), Layout((1, 1, 3))

    def save(folder, *rounds):
        with lock_folder(root / folder, group) as keeper:
            checkpoints = Checkpoints(root / folder, group, keeper, keep=3)
            for round in rounds:
                checkpoints.save(checkpoint(round, before.hosted(group.rank)))
            group.all_gather(None)

    def resume(folder, round):
        with lock_folder(root / folder, group) as keeper:
            checkpoints = Checkpoints(root / folder, group, keeper, keep=3)
            loaded = checkpoints.load(*checkpoints.newest(), after)
            assert_holds(loaded, round, after.hosted(group.rank))
            assert loaded.principal == ({"trust": [round]} if group.is_principal else None)
            group.all_gather(None)

    save("aab"[group.rank], 0, 1, 2, 3)
    assert not list(root.glob("*/checkpoints/round-000000"))
    # The machines change places, so rank 0 finds none of its own state.
    resume("baa"[group.rank], 3)
    # One machine was lost before it wrote round 3.
    if group.rank == 2:
        shutil.rmtree(root / "b" / "checkpoints" / "round-000003")
    resume("aab"[group.rank], 2)
    # Parts that were not written together do not make a whole, even in the same round.
    save("ccd"[group.rank], 3)
    if group.rank == 2:
        shutil.copytree(root / "d" / "checkpoints", root / "b" / "checkpoints", dirs_exist_ok=True)
    resume("aab"[group.rank], 2)


if __name__ == "__main__":
    on_three_ranks(Path(sys.argv[1]))
    # A gloo thread that still holds the last message when Python exits would abort the process.
    torch.distributed.destroy_process_group()
