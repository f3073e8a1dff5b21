"""DataLoaders, streams, collate functions and rows of different lengths."""

import itertools
import logging
import sys

import pytest
import torch
from support.ranks import join, run_ranks
from support.training import make, run, thetas
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

import elmix
from elmix.data.datasets import as_rows, read_all
from elmix.data.padding import PaddingCollate
from elmix.tasks.inference import call
from elmix.tasks.rows import concatenate

PAD = 9


def spec(function, **options):
    return {"_target_": f"{__name__}.{function.__name__}", **options}


def given(made):
    return GIVEN[made]


GIVEN = []


def training_on(made, group=None, data=None, **settings):
    GIVEN.append(made)
    settings = {"principal": "fedavg", "rounds": 2, **settings}
    return make(group, data=spec(given, made=len(GIVEN) - 1, **(data or {})), **settings)


def numbered(row):
    """The input is the row's number, so that a batch shows which rows it holds."""
    return torch.tensor([row / 128]), torch.tensor([row % 2 / 1])


def numbers(rows):
    return (read_all(rows).x.flatten() * 128).round().long().tolist()


def drawn(agent, steps):
    return numbers(concatenate(list(agent.batches(steps))))


class Numbered(Dataset):
    def __init__(self, noise=0.0):
        self.noise = noise

    def __len__(self):
        return 60

    def __getitem__(self, row):
        x, y = numbered(row)
        return x + self.noise * torch.randn(1), y


class Counting(IterableDataset):
    def __init__(self, rows=None, shuffled=False):
        self.rows, self.shuffled = rows, shuffled

    def __iter__(self):
        if self.shuffled:
            return map(numbered, torch.randperm(self.rows).tolist())
        return map(numbered, itertools.islice(itertools.count(), self.rows))


def texts(longest):
    """As a tokenizer gives them. The label is the last token's."""
    return [
        {"input_ids": [1] * (row % longest) + [2 + row % 2], "text": "…", "label": row % 2}
        for row in range(60)
    ]


def pad_left(items):
    ids = [torch.tensor(item["input_ids"]) for item in items]
    labels = torch.tensor([item["label"] for item in items])
    return pad_sequence(ids, True, PAD, padding_side="left"), labels


class LastToken(nn.Module):
    """Right only if the padding is on the left."""

    def __init__(self):
        super().__init__()
        self.scores = nn.Embedding(10, 2)

    def forward(self, ids):
        return self.scores(ids[:, -1])


def left_padded(heldout_at, group=None):
    sites = {
        name: DataLoader(texts(longest), 8, collate_fn=pad_left)
        for name, longest in (("short", 3), ("long", 13))
    }
    settings = {"model": spec(LastToken), "agent": {"lr": 2.0}, "principal": "heldout"}
    return training_on(sites, group, heldout_at=heldout_at, **settings)


def test_lists_are_padded_and_text_is_skipped():
    items = [
        {"mask": [1], "input_ids": [5], "words": ["a"], "labels": [3]},
        {"mask": [1, 1], "input_ids": [6, 7], "words": ["b", "c"], "labels": [4, 4]},
        {"mask": [], "input_ids": [], "words": [], "labels": []},
    ]
    batch = PaddingCollate(pad_value=PAD)(items)
    assert {name: values.tolist() for name, values in batch.items()} == {
        "mask": [[1, 0], [1, 1], [0, 0]],
        "input_ids": [[5, PAD], [6, 7], [PAD, PAD]],
        "labels": [[3, -100], [4, 4], [-100, -100]],
    }
    assert {values.dtype for values in batch.values()} == {torch.int64}


class TakesTwo(torch.nn.Linear):
    def __init__(self):
        super().__init__(2, 1)

    def forward(self, a, b):
        return super().forward(torch.stack([a, b], 1))


def test_a_list_of_numbers_still_reaches_a_model_that_takes_them_one_by_one():
    model, rows = TakesTwo(), [([1.0, 2.0], 0.0), ([3.0, 5.0], 0.0)]
    x, _ = PaddingCollate()(rows)
    assert torch.equal(
        call(model, x.float()), model(torch.tensor([1.0, 3]), torch.tensor([2.0, 5]))
    )


def test_whole_numbers_of_a_regression_are_not_padded_as_classes():
    rows = [([1.0], [3] * (1 + row % 5)) for row in range(60)]
    with pytest.raises(elmix.InputError, match="differ in length"):
        training_on({"a": rows}, data={"task": "regression"})


def test_a_tokenizers_lists_for_all_rows_stand_in_for_a_dataset():
    columns = {"input_ids": [[1], [2, 3]] * 10, "labels": torch.tensor([0, 1] * 10)}
    sites = training_on(columns, agents=2, model=spec(LastToken)).federation.sites
    rows = read_all(sites[0].train)
    assert rows.x.tolist() == [[2, 3] if label else [1, 0] for label in rows.y]


def test_rows_that_are_read_in_parts_are_padded_as_their_collate_function_pads():
    items = texts(3) * 9 + texts(13)
    rows = read_all(as_rows(DataLoader(items, 8, collate_fn=pad_left), "rows"))
    assert torch.equal(rows.x, pad_left(items)[0])


@pytest.mark.parametrize("heldout_at", ["principal", "sites"])
def test_held_out_rows_of_all_sites_keep_their_padding(heldout_at):
    training = left_padded(heldout_at)
    federation = training.federation
    held = [site.heldout for site in federation.sites if site.heldout] or [federation.heldout.rows]
    held = concatenate(held)
    assert torch.equal(held.x[:, -1], held.y + 2)
    assert set(held.x[:, :-1].unique().tolist()) == {1, PAD}
    run(training)
    assert training.finish().test == 0


def test_a_collate_function_may_be_a_key_or_a_part():
    settings = {"model": spec(LastToken), "agents": 2}
    by_key = training_on(texts(5), data={"collate": spec(pad_left)}, **settings)
    by_part = training_on({"train": texts(5), "collate": pad_left}, **settings)
    for training in (by_key, by_part):
        (batch,) = training.agents.members[0].batches(1)
        assert (batch.x[:, 0] == PAD).any()


@pytest.mark.parametrize(
    ("options", "rows", "size"),
    [
        ({"batch_size": 5, "shuffle": True}, range(60), 5),
        ({"batch_size": 5, "sampler": SubsetRandomSampler(range(20, 40))}, range(20, 40), 5),
        ({"batch_size": 5, "sampler": WeightedRandomSampler([0, 1] * 10, 50)}, range(1, 20, 2), 5),
        ({"batch_sampler": [[row] for row in range(30)]}, range(30), 1),
    ],
)
def test_a_loader_chooses_the_rows_and_those_split_off_never_train(options, rows, size):
    training = training_on({"a": DataLoader(Numbered(), **options)}, heldout_at="sites")
    (agent,) = training.agents.members
    trained = drawn(agent, 40)
    assert len(trained) == 40 * size
    parts = [*set(trained), *numbers(agent.site.test), *numbers(agent.site.heldout)]
    assert sorted(parts) == list(rows)


@pytest.mark.parametrize(
    "stream",
    [
        Counting(),
        DataLoader(Counting(), 32, num_workers=1),
        DataLoader([tuple(map(torch.stack, zip(*map(numbered, range(100)), strict=True)))], None),
    ],
)
def test_a_long_stream_trains_beyond_its_first_rows_and_without_those_split_off(stream, caplog):
    training = training_on({"a": stream}, data={"stream_rows": 20}, heldout_at="sites")
    (agent,) = training.agents.members
    trained = drawn(agent, 2) + drawn(agent, 2)
    split_off = numbers(agent.site.test) + numbers(agent.site.heldout)
    assert len(split_off) == 6
    assert trained == [row for row in range(len(trained) + 6) if row not in split_off]
    assert len(trained) > 20
    assert "resuming is not exact" in caplog.text


@pytest.mark.parametrize(
    "data",
    [
        lambda: DataLoader(Numbered(noise=0.1), 4, num_workers=2),
        lambda: DataLoader(Numbered(noise=0.1), 4, sampler=SubsetRandomSampler(range(25))),
        lambda: Counting(40, shuffled=True),
    ],
)
def test_resuming_is_exact_unless_the_log_says_otherwise(data, caplog):
    whole, resumed = (training_on({"a": data(), "b": data()}) for _ in range(2))
    whole.step()
    resumed.restore(1, whole.agent_states(), whole.principal_state())
    run(whole), run(resumed)
    assert torch.equal(thetas(whole), thetas(resumed))
    assert whole.identity() == resumed.identity()
    assert "not exact" not in caplog.text


def test_workers_read_the_same_rows_and_persistent_ones_are_warned_of(caplog):
    results = []
    for options in ({}, {"num_workers": 1}, {"num_workers": 1, "persistent_workers": True}):
        assert "not exact" not in caplog.text
        training = training_on({"a": DataLoader(Numbered(), 4, **options)})
        run(training)
        results.append(thetas(training))
    assert all(torch.equal(result, results[0]) for result in results)
    assert "not exact if the persistent workers" in caplog.text


def test_wrong_labels_reach_a_streams_batches():
    corrupt = {"sites": ["a"], "labels": True}
    training = training_on({"a": Counting()}, data={"stream_rows": 20}, corrupt=corrupt)
    rows = concatenate(list(training.agents.members[0].batches(3)))
    assert rows.y.flatten().tolist() == [-(row % 2) for row in numbers(rows)]
    assert max(numbers(rows)) > 20


def test_only_the_first_rows_of_an_endless_test_stream_are_scored(caplog):
    parts = {
        "train": {"a": Counting(100, shuffled=True)},
        "test": Counting(),
        "heldout": Counting(),
    }
    with caplog.at_level(logging.WARNING):
        training = training_on(parts, data={"stream_rows": 20})
    run(training)
    assert numbers(training.federation.sites[0].test) == list(range(20))
    assert "data: test: only the first 20 rows" in caplog.text


@pytest.mark.parametrize(
    ("made", "settings", "cause"),
    [
        ({"a": Counting(100, shuffled=True)}, {}, "another order, on each pass"),
        (Counting(), {}, "cannot be dealt"),
        ({"a": Counting()}, {"agent": {"batch_size": None}}, "no full batch"),
        (
            {"a": [(torch.ones(2), torch.ones(1 + n % 5)) for n in range(60)]},
            {},
            "differ in length",
        ),
        ({"a": [(torch.ones([2] * (1 + n % 2)), 1) for n in range(60)]}, {}, "number of axes"),
        ({"a": DataLoader(texts(3), collate_fn=lambda b: pad_left(b[:1]))}, {}, "keep every row"),
    ],
)
def test_what_cannot_be_read_names_its_cause(made, settings, cause):
    with pytest.raises(elmix.InputError, match=cause):
        training_on(made, data={"stream_rows": 20}, **settings)


def test_ranks_agree_with_one_process_on_rows_of_different_lengths(tmp_path):
    run_ranks(2, __file__, tmp_path)
    for heldout_at in ("principal", "sites"):
        training = left_padded(heldout_at)
        run(training)
        on_ranks = [torch.load(tmp_path / f"{heldout_at}{rank}") for rank in range(2)]
        torch.testing.assert_close(torch.cat(on_ranks), thetas(training))


if __name__ == "__main__":
    group = join()
    for heldout_at in ("principal", "sites"):
        training = left_padded(heldout_at, group)
        run(training)
        torch.save(thetas(training), f"{sys.argv[1]}/{heldout_at}{group.rank}")
