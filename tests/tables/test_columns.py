"""What each column is taken for, and how it is scaled."""

import numpy as np
import pytest
import torch
from support.tables import contents, features, load, made_up_rows, said, warned, write

from elmix.config.tables import TableOptions
from elmix.errors import InputError
from elmix.tables.scaling import pool, standardise, summarise


@pytest.fixture
def having(tmp_path):
    """Loads the made-up table with more columns, each a function of the row's number."""

    def load_with(columns, count=90, **options):
        rows = [
            row | {name: value(index) for name, value in columns.items()}
            for index, row in enumerate(made_up_rows(count))
        ]
        return load(write(tmp_path / "t.csv", rows), **options)

    return load_with


def test_what_was_understood_is_said(having):
    federation = having({"price": lambda i: None if i < 2 else i / 3, "same": lambda i: 5})
    kinds = {name: feature["kind"] for name, feature in features(federation).items()}
    assert kinds == {
        "day": "date",
        "drink": "category",
        "income": "number",
        "température": "number",
    }
    assert federation.task.input_shape == (5 + 3 + 1 + 2,)
    for words in ["3 sites", "dropped 2 rows with no target", 'regression of "price"', "filled"]:
        assert words in said(federation)
    assert 'constant: "same"' in said(federation)


def test_one_stray_word_leaves_a_column_numbers(having):
    federation = having({"dose": lambda i: "high" if i == 7 else i % 4})
    assert features(federation)["dose"]["kind"] == "number"
    assert 'line 9: column "dose"' in warned(federation)
    assert '"high"' in warned(federation)
    assert contents(federation) == contents(having({"dose": lambda i: "" if i == 7 else i % 4}))


def test_a_true_mix_is_announced_and_can_be_settled(having):
    rooms = {"rooms": lambda i: ["1", "2", "3+", "3+"][i % 4]}
    assert features(having(rooms))["rooms"]["categories"] == ["1", "2", "3+"]
    assert '"rooms" mixes' in warned(having(rooms))
    assert features(having(rooms, numbers="rooms"))["rooms"]["kind"] == "number"
    codes = {"code": lambda i: ["1", "1.0", "20"][i // 3 % 3]}
    assert features(having(codes, categories="code"))["code"]["categories"] == ["1", "20"]


def test_markers_of_missing_values_can_be_changed(having):
    def level(gap):
        return {"level": lambda i: gap if i % 5 == 0 else i % 7}

    assert contents(having(level("-999.0"), missing=[-999])) == contents(having(level("")))
    region = {"region": lambda i: ["NA", "EU", "None"][i // 3 % 3]}
    assert features(having(region))["region"]["categories"] == ["EU", "None"]
    assert features(having(region, not_missing="NA"))["region"]["categories"][1] == "NA"


def test_letter_case_joins_categories_unless_they_are_declared(having):
    gene = {"gene": lambda i: ["AA", "AA", "aa", "b"][i % 4]}
    assert features(having(gene))["gene"]["categories"] == ["AA", "b"]
    assert "data.categories" in warned(having(gene))
    assert features(having(gene, categories="gene"))["gene"]["categories"] == ["AA", "aa", "b"]


def test_a_value_seen_once_is_no_category(having):
    federation = having(
        {"c": lambda i: {0: "twice", 1: "twice", 2: "once"}.get(i, "often")},
        test_share=0,
        heldout_share=0,
    )
    assert features(federation)["c"]["categories"] == ["often", "twice"]
    assert 'too rare for a category counted as missing: 1 in "c"' in said(federation)


def test_digits_are_dates_under_a_name_that_says_so(having):
    packed = features(having({"visit date": lambda i: 20240101 + i % 28}))["visit date"]
    counted = features(having({"visit date": lambda i: 45292 + i % 28}))["visit date"]
    assert packed == counted
    assert packed["kind"] == "date"


def test_identifiers_are_left_out_and_measurements_are_not(having):
    identifiers = {
        "token": lambda i: f"x{i * 7919:x}",
        "PatientID": lambda i: i % 12,
        "last name": lambda i: f"Name{i % 15}",
        "case": lambda i: 1000 + i,
    }
    others = {"region_id": lambda i: "nsew"[i % 4], "year": lambda i: 1900 + i}
    federation = having(identifiers | others)
    assert set(features(federation)) == {*others, "day", "drink", "income", "température"}
    assert all(f'"{name}"' in warned(federation) for name in identifiers)
    assert "case" in features(having(identifiers, numbers="case"))


@pytest.mark.parametrize(
    ("price", "task", "classes"),
    [
        (lambda i: i % 5, "auto", ["0", "1", "2", "3", "4"]),
        (lambda i: i % 5, "regression", []),
        (lambda i: i * 37 % 300, "auto", []),
        (lambda i: i % 3 * 10 + i // 3 % 6, "auto", []),  # few at each site, many in all
        (lambda i: i % 4 / 2, "auto", []),
        (lambda i: i % 12, "classification", [str(label) for label in range(12)]),
        (lambda i: ["None", "mild", "Severe"][i % 3], "auto", ["mild", "None", "Severe"]),
        (lambda i: "oops" if i == 3 else ["0.0", "1"][i % 2], "auto", ["0", "1"]),
    ],
)
def test_the_task(having, price, task, classes):
    federation = having({"price": price}, task=task)
    assert federation.encoding["target"]["classes"] == classes
    assert f"task: {'classification' if classes else 'regression'}" in said(federation)
    assert federation.task.outputs == (len(classes) or 1)
    assert federation.sites[0].train.y.dtype == (torch.int64 if classes else torch.float32)


def test_a_site_with_no_target_is_left_out(having):
    federation = having({"price": lambda i: i / 3 if i % 3 else None})
    assert (federation.names, federation.skipped) == (["NA", "Zürich"], ["007"])
    assert 'left out: "007"' in warned(federation)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"price": lambda i: f"word{i}"}, {}, "not classes"),
        ({"price": lambda i: "yes"}, {}, "the one class"),
        ({"price": lambda i: None}, {}, '"price" is empty'),
        ({}, {"target": "drink", "task": "regression"}, "regression needs numbers"),
        ({}, {"site": "PRICE"}, "already named in data.target"),
        ({"g": lambda i: ""}, {"split_by": "g"}, '"g" is empty'),
        ({"g": lambda i: "one"}, {"split_by": "g"}, "only one value"),
        ({}, {"target": "day"}, "holds dates"),
        ({}, {"drop": "incme"}, 'data.drop.*did you mean "income"'),
        ({}, {"drop": ["day", "drink", "income", "température"]}, "no column is left"),
        ({"c": lambda i: f"c{i // 9}"}, {"count": 9_100, "categories": "c"}, "limit for categ"),
        ({"site": lambda i: i}, {"count": 5_001}, "5,001 sites, and the limit"),
    ],
)
def test_refusals(having, columns, options, message):
    with pytest.raises(InputError, match=message):
        having(columns, **options)


@pytest.mark.parametrize(
    "bad",
    [
        {"encoding": "rot13"},
        {"encoding": "nonesuch"},
        {"delimiter": "::"},
        {"decimal": "x"},
        {"split": "groups"},
        {"drop": "y"},
        {"test": "t.csv"},
        {"target": ["y", "z"], "task": "classification"},
    ],
)
def test_bad_options_name_their_key(bad):
    with pytest.raises(InputError, match=f"data.{next(iter(bad))}"):
        TableOptions.parse({"path": "t.csv", "target": "y", **bad}, "data")


def test_training_rows_are_standardised_together(having):
    federation = having({"income": lambda i: i % 3 * 100 + i % 7}, drop=["day", "drink"])
    x = torch.cat([site.train.x[:, 0] for site in federation.sites])
    y = torch.cat([site.train.y[:, 0] for site in federation.sites])
    for values in (x, y):
        assert values.mean().item() == pytest.approx(0, abs=1e-5)
        assert values.std(correction=0).item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("sites", [2, 3, 8])
@pytest.mark.parametrize("spoil", [lambda v: v * 1e3, lambda v: v + 1e9, lambda v: v * 1e300])
def test_an_absurd_site_has_no_say(sites, spoil):
    values = list(np.random.default_rng(0).normal(5, 2, (sites, 50)))
    honest = np.concatenate(values[1:])
    scale = pool(np.array([summarise(v, 3) for v in [spoil(values[0]), *values[1:]]]))
    assert (scale.centre, scale.scale) == pytest.approx((honest.mean(), honest.std()))
    assert scale.absurd == [0]


def test_a_wild_cell_has_no_say_and_stays_small(having):
    federation = having({"income": lambda i: 1e30 if i in (3, 40) else i % 7})
    assert features(federation)["income"]["scale"] == pytest.approx(2, abs=0.2)
    assert max(site.train.x.abs().max() for site in federation.sites) < 80
    scores = standardise(np.array([-1e6, -3, 10, 30, 31]), 0, 1)
    assert scores.tolist()[1:3] == [-3, 10]
    assert (np.diff(scores) > 0).all()


def test_sites_that_differ_a_lot_all_count():
    values = np.random.default_rng(0).normal([[0], [40], [90], [150], [300], [900]], 1, (6, 50))
    scale = pool(np.array([summarise(v, 3) for v in values]))
    assert (scale.centre, scale.scale) == pytest.approx((values.mean(), values.std()))
