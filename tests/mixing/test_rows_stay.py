"""`heldout_at=sites` on real ranks: a principal with no data, and three sites with a file each."""

import pkgutil
import re
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support.ranks import join, run_ranks
from support.training import make, own, run, thetas

import elmix
from elmix.commands.compose import compose_config
from elmix.config.components import choose
from elmix.core.messages import MESSAGES
from elmix.core.serialization import pack, unpack
from elmix.distributed import group as wire
from elmix.mixing.participant import Participant

SMALL, LARGE = 2_000, 40_000
AT_SITES = {"heldout_at": "sites", "dedicated_principal": True}
AUTO = "experiment=auto rounds=3 agent.shared_steps=4"
CASES = {
    "heldout": {"principal": "heldout", **AT_SITES},
    "sharded": {"principal": "heldout", "exchange": "sharded", **AT_SITES},
    "moments": {"principal": "moments", **AT_SITES},
    "krum": {"principal": "krum", "exchange": "sharded", "participation": 0.7, **AT_SITES},
    "buffers": {"model": own("Awkward"), "agent": {"buffers": "local"}, **AT_SITES},
    "auto": compose_config(AUTO.split()).model_dump(exclude={"data"}) | AT_SITES,
    # These two do send rows, which shows that the search below would find them.
    "at the principal": {"principal": "heldout", "dedicated_principal": True},
    "on every rank": {"principal": "heldout", "exchange": "sharded", "dedicated_principal": True},
}
PRIVATE = list(CASES)[:6]
MEASURED = PRIVATE[:3]


def trained(folder, case, rows, group=None):
    data = choose("data", "table", path=str(folder / str(rows)), target="y")
    training = make(group, data=data, **CASES[case])
    training.identity()
    run(training)
    return training, training.finish()


def figures(summary):
    (target,), first = summary.scores.targets, summary.importance.columns[0]
    return [summary.test, summary.heldout_loss, target.rmse, target.naive_rmse, first.rise]


def on_each_rank(folder):
    group, sent, found = join(), [], {}

    def spy(name, place):
        method = getattr(wire.Group, name)

        def sending(self, *args, **named):
            if name != "broadcast_into" or args[1] == self.rank:
                sent.append(args[place].numpy().tobytes())
            return method(self, *args, **named)

        setattr(wire.Group, name, sending)

    # Whatever leaves a rank is a packed message, or a tensor in one of four collectives.
    trees, reported, report = [], [], Participant.report
    Participant.report = lambda self, *args: (
        reported.append(torch.cat([b.values.flatten() for b in self.flat.all_blocks]))
        or report(self, *args)
    )
    wire.pack = lambda tree: trees.append(tree) or sent.append(pack(tree)) or sent[-1]
    spy("all_gather_into", 1), spy("all_to_all", 1), spy("broadcast_into", 0), spy("add_up", 0)
    for case, rows in [(c, SMALL) for c in CASES] + [(c, LARGE) for c in MEASURED]:
        sent.clear(), trees.clear()
        training, summary = trained(folder, case, rows, group)
        sites = training.federation.sites
        found[case, rows] = {
            "bytes": b"".join(sent),
            "reported": reported[-1],  # the parameters as the last round's report was made
            "loose": sorted({kind for tree in trees for kind in loose_values(tree)}),
            "theta": thetas(training) if sites else None,
            "scores": summary and torch.tensor(figures(summary)),
        }
    (folder / f"{group.rank}.found").write_bytes(pack(found))


def loose_values(tree):
    """The kinds of value that travel outside any typed record."""
    if isinstance(tree, list | tuple | dict):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from loose_values(item)
    elif type(tree) not in MESSAGES.values():
        yield type(tree).__name__


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("sites"), np.random.default_rng(0)
    for rows in (SMALL, LARGE):
        (folder / str(rows)).mkdir()
        for level, name in enumerate("abc"):
            x = generator.normal(size=(rows, 3)).round(6)
            y = (x @ [1, -2, level] + generator.normal(size=rows)).round(6)
            table = pd.DataFrame(x, columns=["u", "v", "w"]).assign(y=y)
            table.to_csv(folder / str(rows) / f"{name}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    run_ranks(4, __file__, folder)
    return [unpack((folder / f"{rank}.found").read_bytes()) for rank in range(4)]


def found_in(data, values):
    """How many of the float32 values stand in the bytes, at any offset, next to the one after."""
    words = [np.frombuffer(data[at : at + (len(data) - at) // 8 * 8], "<u8") for at in range(8)]
    flat = np.ascontiguousarray(values, "<f4").ravel()
    pairs = np.ascontiguousarray(np.stack([flat[:-1], flat[1:]], 1)).view("<u8").ravel()
    return int(
        pd.Series(np.concatenate(words)).isin(pairs).sum()
    )  # which hashes, and sorts nothing


@pytest.mark.parametrize("case", CASES)
def test_no_row_or_label_is_among_the_bytes_that_a_site_sends(folder, ranks, case):
    local, _ = trained(folder, "heldout", SMALL)
    for rank, site in zip(ranks[1:], local.federation.sites, strict=True):
        data = rank[case, SMALL]["bytes"]
        for rows in (site.train, site.test, site.heldout):
            leaks = rows is site.heldout and case not in PRIVATE
            assert [found_in(data, part) > 0 for part in (rows.x, rows.y)] == [leaks, leaks]


@pytest.mark.parametrize("case", MEASURED)
def test_what_a_site_sends_does_not_grow_with_its_rows(ranks, case):
    for rank in ranks[1:]:
        small, large = (len(rank[case, rows]["bytes"]) for rows in (SMALL, LARGE))
        assert large < 1.02 * small


@pytest.mark.parametrize("case", CASES)
def test_a_dedicated_principal_gives_the_result_of_one_process(folder, ranks, case):
    alone, summary = trained(folder, case, SMALL)
    principal, *sites = (rank[case, SMALL] for rank in ranks)
    assert principal["theta"] is None
    together = torch.cat([site["theta"] for site in sites])
    torch.testing.assert_close(together, thetas(alone), atol=2e-4, rtol=0)
    assert principal["scores"].tolist() == pytest.approx(figures(summary), 1e-3)


@pytest.mark.parametrize("case", [case for case in CASES if case != "krum"])
def test_a_site_sends_no_number_or_text_outside_a_typed_record(ranks, case):
    for rank in ranks[1:]:
        assert set(rank[case, SMALL]["loose"]) <= {"NoneType", "bool"}


def test_under_auto_no_parameter_of_a_site_is_among_the_bytes_that_it_sends(ranks):
    for rank in ranks[1:]:
        for case, is_sent in [("auto", False), ("heldout", True)]:
            data, theta = (rank[case, SMALL][key] for key in ("bytes", "reported"))
            assert (found_in(data, theta[theta != 0]) > 0) == is_sent


def test_the_privacy_page_lists_every_record_and_no_other():
    for module in pkgutil.walk_packages(elmix.__path__, "elmix."):
        import_module(module.name)
    page = (Path(__file__).parents[2] / "docs" / "privacy.md").read_text()
    assert sorted(re.findall(r"^\| `([A-Z]\w+)` \|", page, re.MULTILINE)) == sorted(MESSAGES)


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]))
