"""`data_rules=auto` and folds. Where the target is the row's number, it shows where rows went."""

import datetime

import pytest
import torch
from support.tables import features, made_up_rows, targets, warned, write, write_folder

from elmix.config.components import choose
from elmix.config.schema import Config
from elmix.data.sources import load_federation
from elmix.distributed.group import Group
from elmix.federation.sums import Sums

ROWS = [
    row | {"price": index, "ward": f"w{index // 6}", "year": 2000 + index // 100}
    for index, row in enumerate(made_up_rows(300))
]
START = datetime.datetime(2024, 1, 13)


@pytest.fixture
def load(tmp_path):
    """Loads the table with other columns, each a function of the row's number."""

    def load_with(
        columns=None, rows=ROWS, rules="auto", folds=False, seed=0, save=write, **options
    ):
        rows = [r | {n: f(i) for n, f in (columns or {}).items()} for i, r in enumerate(rows)]
        path = save(tmp_path / save.__name__, rows)
        data = choose(
            "data", "table", **{"path": path, "site": "site", "target": "price", **options}
        )
        keys = {"data_rules": rules, "seed": seed, "agents": 3}
        if folds:
            keys |= {"model": choose("model", "tabular"), "heldout_at": "sites"}
        return load_federation(Config.parse({"data": data, **keys}), Sums(Group()))

    return load_with


def rows_of(federation, part):
    return [row for site in federation.sites for row in targets(federation, getattr(site, part))]


def fold_of_rows(federation):
    folds = torch.cat([site.folds for site in federation.sites])
    return set(zip(rows_of(federation, "train"), folds.tolist(), strict=True))


def hours(count):
    return START + datetime.timedelta(hours=count)


@pytest.mark.parametrize(
    ("day", "options", "rows_together"),
    [
        (lambda i: hours(24 * (i // 3)).date(), {"drop": "day"}, 3),
        (lambda i: hours(24 * (i // 60)).date(), {}, 60),  # five dates
        (lambda i: hours(4 * i), {"drop": "day"}, 6),  # moments that never repeat
        (lambda i: hours(i // 6), {}, 6),  # the hours of three days
        (lambda i: hours(24 * (i // 6)).strftime("%Y%m%d"), {}, 6),
        (lambda i: 45_000 + i // 6, {"dates": "day"}, 6),
    ],
)
def test_a_date_stays_on_one_side(load, day, options, rows_together):
    def dates_on_two_sides(rules, version):
        federation = load({"day": day}, rules=rules, rules_version=version, **options)
        heldout = targets(federation, federation.heldout.rows) if federation.heldout else []
        parts = [rows_of(federation, "train"), rows_of(federation, "test"), heldout]
        assert parts[1]
        return (
            sum(len({row // rows_together for row in part}) for part in parts)
            - 300 // rows_together
        )

    assert dates_on_two_sides("auto", 2) == 0 < dates_on_two_sides("basic", 1)


@pytest.mark.parametrize(
    "columns",
    [
        {"Geburtsdatum": lambda i: hours(24 * i).date()},
        {"opened": lambda i: hours(24 * (i % 3)).date()},  # one date a site
        {"clock": lambda i: f"{i % 23}:30"},
    ],
)
def test_other_dates_steer_nothing(load, columns):
    columns = {"day": lambda i: None} | columns
    assert rows_of(load(columns), "test") == rows_of(load(columns, split="rows"), "test")


@pytest.mark.parametrize(
    ("options", "column"),
    [
        ({"split": "rows"}, "price"),
        ({"drop": "day"}, "day"),
        ({"test_share": 0}, "day"),
        ({"split_by": "ward"}, "ward"),
        ({"split": "time"}, "day"),
        ({"site": None}, "day"),
        ({"site": None, "split": "rows"}, "price"),
        ({"site": None, "split": "rows", "replacement": True}, "price"),
    ],
)
def test_folds_are_even_and_keep_groups_whole(load, options, column):
    federation = load(folds=True, **options)
    assert federation.heldout is None
    assert rows_of(federation, "test") == rows_of(load(**options), "test")
    dealt = fold_of_rows(federation)
    groups = {(ROWS[row][column], fold) for row, fold in dealt}
    assert len(groups) == len(dict(groups))
    sizes = torch.tensor([fold for _, fold in dealt]).bincount()
    assert len(sizes) == 4
    assert sizes.max() - sizes.min() <= (12 if "replacement" in options else 0)


def test_the_seed_chooses_the_folds(load):
    for split in ("rows", "auto"):
        first, second = (load(folds=True, seed=seed, split=split, test_share=0) for seed in (0, 1))
        assert len(fold_of_rows(first) & fold_of_rows(second)) < 150


def test_too_few_groups_for_the_folds_is_said(load):
    federation = load(folds=True, split="time", split_by="year")
    assert "too few values for 4 folds" in warned(federation)
    assert set(federation.sites[0].folds.tolist()) == {0, 1, 2, 3}


def test_a_rare_class_is_spread_over_the_folds(load):
    federation = load({"price": lambda i: int(i < 12)}, folds=True, split="rows", test_share=0)
    for site in federation.sites:
        assert sorted(site.folds[site.train.y == 1].tolist()) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "rows_by_value", "kind"),
    [
        ("y", {0: 290, 1: 10}, "classification"),
        ("visits_count", {0: 150, 1: 150}, "classification"),
        ("y", {1: 100, 2: 120, 3: 80}, "classification"),
        ("y", {0: 30, 1: 10, 2: 260}, "classification"),
        ("glass type", {1: 200, 2: 80, 5: 20}, "classification"),
        ("y", {0: 110, 1: 110, 2: 55, 3: 20, 4: 2, 5: 3}, "regression"),
        ("y", {3: 100, 4: 100, 5: 100}, "regression"),
        ("n_children", {0: 100, 1: 100, 2: 100}, "regression"),
    ],
)
def test_a_count_is_no_class(load, name, rows_by_value, kind):
    values = [value for value, rows in rows_by_value.items() for _ in range(rows)]
    assert load({name: values.__getitem__}, target=name).task.kind == kind
    assert (
        load({name: values.__getitem__}, target=name, rules="basic").task.kind == "classification"
    )


def test_categories_that_are_rare_at_each_site_are_no_identifiers(load):
    columns = {"diagnosis": lambda i: f"d{i // 3 % 70}", "token": lambda i: f"t{i}"}
    assert features(load(columns)).keys() & columns.keys() == {"diagnosis"}
    # Their names would have to leave the sites.
    assert "diagnosis" not in features(load(columns, save=write_folder))


def test_numerous_categories_keep_the_commonest(load):
    column = {"shop": lambda i: f"s{i // 9}" if i < 9_100 else "usual"}
    categories = features(load(column, made_up_rows(9_200), drop="day"))["shop"]["categories"]
    assert len(categories) == 250
    assert "usual" in categories


def test_years_that_count_up_are_no_identifier(load):
    columns, rows = {"Jahr": lambda i: 2000 + i // 3}, made_up_rows(72)
    assert "Jahr" in features(load(columns, rows))
    assert "Jahr" in features(load(columns, rows, rules="basic"))
    assert "Jahr" not in features(load(columns, rows, rules="basic", rules_version=1))
