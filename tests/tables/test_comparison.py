"""Sites that use another unit or coding, or have a copy of the target, are named."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from support.tables import contents, load, warned

from elmix.config.tables import TableOptions
from elmix.data.federation import DataContext
from elmix.data.tables.source import table
from elmix.distributed.group import Group
from elmix.federation.sums import Sums
from elmix.tables.encoding import RowEncoder

KINDS = {
    "unit": "may be in another unit",
    "coding": "may be coded differently",
    "reversed": "may be coded the other way round",
    "copy": "all but copies the target",
    "spelling": "codes yes and no in another way",
}


def patients(sites="abcdef", rows=200, seed=0):
    """The sites differ in their means and rates, as honest ones do."""
    draw, frames = np.random.default_rng(seed), {}
    for site in sites:
        shift, risk = draw.normal(size=4) / 2, draw.normal(size=rows)
        smokes = (draw.normal(size=rows) > shift[0]) * 1
        frames[site] = pd.DataFrame(
            {
                "weight": (78 + 10 * (risk + shift[1])).round(1),
                "glucose": np.exp(4.6 + (draw.normal(size=rows) + shift[2]) / 4).round(1),
                "fever": (37 + draw.normal(size=rows) / 2).round(1),
                "smokes": smokes,
                "sex": draw.choice(["F", "M"], rows),
                "stage": draw.integers(0, 4, rows),
                "cost": np.exp(5 + (risk + draw.normal(size=rows)) / 3).round(2),
                "ill": (risk + 2 * smokes + draw.normal(size=rows) / 2 > 1 + shift[3]) * 1,
            }
        )
    return frames


def changed(frames, sites, column, change):
    return frames | {site: frames[site].assign(**{column: change}) for site in sites}


def read(folder, frames, target="ill", totals_only=True, **options):
    folder.mkdir(exist_ok=True)
    for site, frame in frames.items():
        frame.to_csv(folder / f"{site}.csv", index=False)
    return load(folder, site=None, target=target, auto=True, totals_only=totals_only, **options)


def found(federation):
    return {
        (kind, column, "".join(re.findall(r'"(\w+)"', sites)))
        for kind, phrase in KINDS.items()
        for column, sites in re.findall(
            rf'column "(\w+)" {phrase} at ((?:"\w+"(?:, | and )?)+)', warned(federation)
        )
    }


def words(column, no, yes):
    return lambda frame: frame[column].map({0: no, 1: yes})


@pytest.mark.parametrize(("sites", "rows"), [("abc", 30), ("abcdef", 200), ("abcdefghijklmn", 50)])
@pytest.mark.parametrize("target", ["ill", "cost"])
def test_honest_sites_are_not_named(tmp_path, sites, rows, target):
    for seed in range(4):
        assert not found(read(tmp_path, patients(sites, rows, seed), target))


@pytest.mark.parametrize(
    ("kind", "column", "sites", "change", "target"),
    [
        ("unit", "weight", "b", lambda f: f.weight * 2.2046, "ill"),
        ("unit", "weight", "be", lambda f: f.weight * 2.2046, "ill"),
        ("unit", "glucose", "a", lambda f: f.glucose / 18, "ill"),
        ("unit", "cost", "f", lambda f: f.cost * 7, "cost"),
        ("coding", "ill", "d", lambda f: f.ill + 1, "ill"),
        ("coding", "ill", "cd", lambda f: 2 * f.ill - 1, "ill"),
        ("coding", "ill", "d", words("ill", "well", "sick"), "ill"),
        ("coding", "smokes", "a", lambda f: f.smokes + 1, "ill"),
        ("coding", "smokes", "a", words("smokes", "never", "daily"), "ill"),
        ("coding", "stage", "c", lambda f: f.stage + 1, "ill"),
        ("coding", "sex", "e", lambda f: f.sex.map({"F": "female", "M": "male"}), "ill"),
        ("reversed", "smokes", "b", lambda f: 1 - f.smokes, "ill"),
        ("reversed", "ill", "b", lambda f: 1 - f.ill, "ill"),
        ("copy", "glucose", "c", lambda f: 20 * np.log(f.cost), "cost"),
        ("copy", "fever", "abcdef", lambda f: 37 + f.ill + f.fever / 100, "ill"),
        ("copy", "sex", "abc", words("ill", "F", "M"), "ill"),
    ],
)
def test_the_site_and_the_column_are_named(tmp_path, kind, column, sites, change, target):
    frames = changed(patients(), sites, column, change)
    assert found(read(tmp_path, frames, target)) == {(kind, column, sites)}


def test_a_column_that_rises_at_some_sites_and_falls_at_others_is_no_copy(tmp_path):
    frames = changed(patients(), "abc", "fever", lambda f: 37 + f.cost / 500)
    frames = changed(frames, "def", "fever", lambda f: 38 - f.cost / 500)
    assert not found(read(tmp_path, frames, "cost"))


def test_a_warm_start_compares_too(tmp_path):
    earlier = read(tmp_path, changed(patients(), "a", "ill", words("ill", "no", "yes")))
    frames = changed(patients(), "b", "weight", lambda f: f.weight * 2.2046)
    read(tmp_path, changed(frames, "c", "ill", words("ill", False, True)))
    context = DataContext(Sums(Group(), True), 0, 3, encoding=earlier.encoding)
    later = table(TableOptions.parse({"path": str(tmp_path), "target": "ill"}), context)
    assert found(later) == {("unit", "weight", "b")}


@pytest.mark.parametrize("column", ["ill", "smokes"])
@pytest.mark.parametrize(("sites", "no", "yes"), [("b", False, True), ("ae", "N", "Y")])
def test_words_for_yes_and_no_are_settled(tmp_path, column, sites, no, yes):
    frames = changed(patients(), sites, column, words(column, no, yes))
    tests = {"test": str(tmp_path / "test.csv")}
    patients()["b"].to_csv(tests["test"], index=False)
    plain = read(tmp_path / "plain", patients(), **tests)
    frames["b"].to_csv(tests["test"], index=False)
    mixed = read(tmp_path / "mixed", frames, **tests)
    assert found(mixed) == {("spelling", column, sites)}
    assert contents(mixed) == contents(plain)

    encoder, rows = RowEncoder.from_json(mixed.encoding), frames[sites[0]]
    expected = patients()[sites[0]]
    for given in (rows, tmp_path / "mixed" / f"{sites[0]}.csv"):
        assert torch.equal(encoder.encode(encoder.read(given)), encoder.encode(expected))
        labels = encoder.target.encode(encoder.open(given), np.arange(len(rows)))
        assert labels.tolist() == expected.ill.tolist()


def test_the_words_of_most_sites_name_the_classes(tmp_path):
    federation = read(tmp_path, changed(patients(), "abcd", "ill", words("ill", "No", "Yes")))
    assert federation.encoding["target"]["classes"] == ["No", "Yes"]
    assert found(federation) == {("spelling", "ill", "ef")}


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (words("smokes", "no", "yes"), {"categories": "smokes"}),
        (words("smokes", "no", "yes"), {"totals_only": False}),
        (words("smokes", "no", "yes"), {"rules_version": 1}),
        (words("smokes", "no", "seldom"), {}),
        ("F", {}),
    ],
)
def test_other_values_and_older_runs_stay_as_written(tmp_path, change, options):
    federation = read(tmp_path, changed(patients(), "ab", "smokes", change), **options)
    assert "yes_no" not in federation.encoding
    (smokes,) = (f for f in federation.encoding["features"] if f["name"] == "smokes")
    assert len(smokes["categories"]) > 2
