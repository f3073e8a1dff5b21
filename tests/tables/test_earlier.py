"""New tables, read with the encoding of an earlier run."""

import pytest
from support.tables import contents, load, made_up_rows, said, warned, without, write, write_folder

from elmix.config.tables import TableOptions
from elmix.data.federation import DataContext
from elmix.data.tables.source import table
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.federation.sums import Sums

ROWS = made_up_rows()
LATER = [row | {"income": 3 * row["income"]} for row in made_up_rows(sites=["007", "new"], seed=1)]


@pytest.fixture
def path(tmp_path):
    return write(tmp_path / "t.csv", ROWS)


def reload(earlier, path, **options):
    options = TableOptions.parse({"path": path, "site": "site", "target": "price", **options})
    return table(options, DataContext(Sums(Group()), 0, 3, encoding=earlier.encoding))


@pytest.mark.parametrize("target", ["price", "drink"])
def test_the_same_table_gives_the_same_rows(path, target):
    earlier = load(path, target=target)
    again = reload(earlier, path, target=target)
    assert (contents(again), again.encoding) == (contents(earlier), earlier.encoding)


def test_the_encoding_stays_while_sites_come_and_go(path, tmp_path):
    earlier = load(path)
    rows = [row | {"extra": index % 3, "drink": "beer"} for index, row in enumerate(LATER)]
    later = reload(earlier, write_folder(tmp_path / "later", rows))
    assert later.encoding == earlier.encoding | {"site_names": ["007", "new"]}
    assert later.task == earlier.task
    assert max(abs(site.train.x).max() for site in later.sites) > 5  # incomes have tripled
    assert 'do not use them: "extra"' in said(later)
    assert '"beer"' in warned(later)


def test_conventions_are_kept(tmp_path):
    earlier = load(write(tmp_path / "t.csv", ROWS), missing=[-999], date_order="mdy")
    written = [row | {"income": -999, "day": "01/02/2023"} for row in LATER]
    meant = [row | {"income": None, "day": "2023-01-02"} for row in LATER]
    first, second = (reload(earlier, write(tmp_path / "u.csv", rows)) for rows in (written, meant))
    assert contents(first) == contents(second)


def test_a_site_may_have_only_some_of_the_classes(path, tmp_path):
    earlier = load(path, target="drink")
    rows = [row | {"drink": "THÉ"} for row in LATER]
    later = reload(earlier, write(tmp_path / "u.csv", rows), target="drink")
    assert set(later.sites[0].train.y.tolist()) == {2}


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (without(LATER, "income"), {}, r'need column "income", but .*u\.csv'),
        (LATER, {"drop": "income"}, 'data.drop: .* need column "income"'),
        (LATER, {"target": "income"}, 'predict "drink", not "income"'),
        (LATER, {"task": "regression"}, "data.task: .* do classification"),
        ([*LATER, LATER[1] | {"drink": "beer"}], {}, 'site "new" has 1 new class: "beer"'),
    ],
)
def test_what_the_earlier_models_cannot_take_is_named(path, tmp_path, rows, options, message):
    earlier = load(path, target="drink")
    with pytest.raises(InputError, match=message):
        reload(earlier, write(tmp_path / "u.csv", rows), **{"target": "drink", **options})
