"""Rows are read back from what one rank receives in `elmix fit`: from plain sums, and never masked.

The first layer's gradient spans its batch's features, and the rows are the corners of that span
within the ramps' bounds. The relay is used, because all that it delivers can be seen from Python.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog
from support.ranks import join, run_ranks

from elmix.commands.compose import compose_config
from elmix.core.serialization import pack, unpack
from elmix.distributed.group import Group
from elmix.distributed.relay import Relay
from elmix.federation import fixed_point
from elmix.federation.sums import Sums
from elmix.models.tabular.experts import by_member
from elmix.models.tabular.features import INPUT, RAMP
from elmix.training.loop import Training

COLUMNS = {"narrow": 3, "wide": 60}
ROWS, STEPS = 400, 3
# The small batches are what plain sums used to have, and a control on the size of the masked ones.
WAYS = {"masked": [], "plain": ["privacy.sums=plain", "agent.batch_size=2"]}


def start(folder, table, way, group):
    keys = ["experiment=auto", "data=table", f"data.path={folder}/{table}", "data.target=y"]
    keys += [f"agent.shared_steps={STEPS}", "rounds=1", "privacy.strict=true", *WAYS[way]]
    return Training(compose_config(keys), group)


def on_each_rank(folder):
    """For each step: the common model, the rank's own share, the total, and the bytes received."""
    os.environ["ELMIX_RELAY"] = "1"
    group, received, steps = join(), [], []
    receive, total = Relay._receive, Sums.total

    def receiving(self, members):
        received.extend(parts := receive(self, members))
        return parts

    def adding(self, what, shares):
        before = len(received)
        found = total(self, what, shares)
        if what == "gradient":
            common = training.algorithm.steps.common[0].clone()
            steps.append((common, shares[0].clone(), found.clone(), received[before:]))
        return found

    Relay._receive, Sums.total = receiving, adding
    for table in COLUMNS:
        for way in WAYS:
            received.clear(), steps.clear()
            training = start(folder, table, way, group)
            weights = training.step() and training.history.p[0]
            seen = {"steps": steps, "weights": group.broadcast(weights), "all": received}
            if group.rank < 2:
                (folder / f"{table}-{way}-{group.rank}").write_bytes(pack(seen))


@pytest.fixture(scope="module", params=[3, 10], ids="{} sites".format)
def folder(request, tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("read_back"), np.random.default_rng(0)
    for table, columns in COLUMNS.items():
        (folder / table).mkdir()
        for site in range(request.param):
            x = generator.normal(size=(ROWS, columns))
            y = np.sin(x[:, 0]) + x[:, 1] * x[:, 2] + generator.normal(size=ROWS)
            rows = pd.DataFrame(x).add_prefix("x").assign(y=y).round(4)
            rows.to_csv(folder / table / f"{site}.csv", index=False)
    run_ranks(request.param, __file__, folder)
    return folder


class Reader:
    """Knows the common model. The others' rows serve only to check what it finds."""

    def __init__(self, training, rank):
        self.model, (block,) = training.agents.flat.template, training.agents.flat.trained
        self.slots, self.size = {slot.name: slot for slot in block.slots}, block.values.shape[1]
        self.all_rows = training.agents.task.blueprint.rows
        # The hidden layers read each number as a sum of its ramps, which adds nothing to them.
        self.read = (self.model.features.deep > 0) & (self.model.features.kind != INPUT)
        others = [site.train.x for n, site in enumerate(training.federation.sites) if n != rank]
        self.rows = self.model.features(torch.cat(others))[:, self.read].double().numpy()

    def gradients(self, seen, rank):
        """All that could be one: (common model, gradient, the weight that its prior has)."""
        weights = seen["weights"].tolist()
        for common, own, total, parts in seen["steps"]:
            yield common, total, 1.0
            yield common, total - own, 1 - weights[rank]
            for sender, part in enumerate(parts if rank == 0 else [], 1):
                if len(part) == 4 * self.size:
                    share = np.frombuffer(part, np.float32)
                else:
                    share = fixed_point.decode(np.frombuffer(part, np.int64), np.dtype("float32"))
                yield common, torch.tensor(share), weights[sender]

    def span(self, common, gradient, weight):
        model, first = self.model, self.slots["first"].view(common).clone().requires_grad_()
        lasso = by_member(first).norm(dim=-1).sum() * model.tuning.sparsity
        (prior,) = torch.autograd.grad(weight * lasso / self.all_rows**0.5, first)
        scale = (model.tuning.input_pace * self.slots["input_scale"].view(common)).exp()
        data = (self.slots["first"].view(gradient) - prior) / scale[model.features.column, None]
        axes, sizes, _ = torch.linalg.svd(data[self.read].double(), full_matrices=False)
        return axes[:, sizes > 1e-5 * sizes[0]].numpy()

    def confirmed(self, span):
        """The rows that a guess could be checked against. A span of everything tells nothing."""
        beside = np.abs(self.rows - self.rows @ span @ span.T).max(1)
        return int((beside < 0.01).sum()) if span.shape[1] < 0.9 * len(span) else 0

    def rebuilt(self, span, tries):
        features, generator = self.model.features, np.random.default_rng(0)
        is_ramp = (features.kind == RAMP)[self.read].numpy()
        low, high, source = (
            each[self.read].numpy()[is_ramp]
            for each in (features.low, features.high, features.source)
        )
        ramps, in_order = span[is_ramp], np.diff(source) == 0
        limits = np.vstack([ramps, -ramps, np.diff(ramps, axis=0)[in_order]])
        bounds = np.r_[high, -low, np.diff(low)[in_order]] + 1e-4
        found = set()
        for direction in generator.normal(size=(tries, len(ramps))) @ ramps:
            corner = linprog(direction, limits, bounds, span[-1:], [1], bounds=(None, None)).x
            if corner is not None:
                found |= set(np.flatnonzero(np.abs(self.rows - span @ corner).max(1) < 0.02))
        return len(found)


@pytest.mark.parametrize("rank", [0, 1], ids=["as the coordinator", "as a site"])
@pytest.mark.parametrize("table", COLUMNS)
@pytest.mark.parametrize("way", WAYS)
def test_rows_are_read_back_from_plain_sums_and_not_from_masked_ones(folder, way, table, rank):
    seen = unpack((folder / f"{table}-{way}-{rank}").read_bytes())
    reader = Reader(start(folder, table, way, Group()), rank)
    spans = [reader.span(*each) for each in reader.gradients(seen, rank)]
    confirmed = sum(map(reader.confirmed, spans))
    # The smallest spans are the easiest, and the second is the total less the rank's own share.
    tried = [spans[1], min(spans, key=lambda span: span.shape[1])]
    rebuilt = sum(reader.rebuilt(span, tries=8 if span.shape[1] < 50 else 2) for span in tried)
    if way == "plain":
        assert confirmed >= 4 and rebuilt >= 3
        return
    assert (confirmed, rebuilt) == (0, 0)
    in_steps = {part for step in seen["steps"] for part in step[3]}
    rest = [part for part in seen["all"] if part not in in_steps]
    # Nothing else is as long as a model, but for θ0 and the masked mean of everyone's copy of it.
    senders = len(seen["weights"]) - 1 if rank == 0 else 1
    assert (
        sum(0 <= len(part) - width * reader.size < 999 for part in rest for width in (4, 8))
        <= senders + 1
    )


if __name__ == "__main__":
    on_each_rank(Path(sys.argv[1]))
