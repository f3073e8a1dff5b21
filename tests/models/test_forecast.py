"""Rows that are later than all training rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support.tabular import trained

import elmix
from elmix.config.components import choose
from elmix.data.federation import Federation, Site
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.federation.sums import Sums
from elmix.models.building import build_model, with_blueprint
from elmix.tables.features import Feature
from elmix.tables.schema.plan import PlannedSplit
from elmix.tables.times import time_inputs
from elmix.tasks.loss import adapt_to_site
from elmix.tasks.rows import TensorRows, concatenate
from elmix.tasks.task import Task

TIMES = [(0, 1.0)]


def rows_of(curve, noise=0.05, start=-2.0, end=2.0, count=400):
    """The first input is the time, and the second is a later moment of the same row."""
    generator = torch.Generator().manual_seed(0)
    time = torch.linspace(start, end, count)
    x = torch.stack([time, time + torch.rand(count, generator=generator)], 1)
    y = curve(*x.T)
    if y.is_floating_point():
        y = (y + noise * torch.randn(count, generator=generator))[:, None]
    return TensorRows(x, y, torch.arange(count) % 4)


def planned(spec, task, rows, times=TIMES, spare=None, alone=False):
    sites = [Site("a", rows, rows, spare=spare)]
    federation = Federation(["a"], Layout((1,)), sites, task, refits=bool(spare), times=times)
    return with_blueprint(spec, federation, Sums(Group()), [len(rows)], alone)


def model_for(rows, times=TIMES, spare=None, alone=False, **options):
    kind, outputs = ("regression", 1) if rows.y.is_floating_point() else ("classification", 2)
    spec, task = choose("model", "tabular", width=8, **options), Task(kind, (2,), outputs)
    task = planned(spec, task, rows, times, spare, alone)
    torch.manual_seed(0)
    model = build_model(spec, task)
    adapt_to_site(model, rows)
    return model


def with_and_without(rows, times=TIMES, **options):
    model = trained(rows, model_for(rows, times, **options), steps=60)
    plain = model_for(rows, [], **options)
    plain.load_state_dict(model.state_dict(), strict=False)
    return model, plain


@torch.no_grad()
def at(model, *times, gap=0.5):
    time = torch.tensor(times, dtype=torch.float32)
    return model(torch.stack([time, time + gap], 1))[:, -1].tolist()


BOTH = [(0, 1.0), (1, 1.0)]


@pytest.fixture(scope="module", params=[False, True], ids=["joint", "alone"])
def rising(request):
    return with_and_without(rows_of(lambda t, _: t / 2), BOTH, alone=request.param)


def test_a_clear_trend_goes_on_and_then_levels_off(rising):
    last, soon, far, further = at(rising[0], 2, 2.5, 20, 25)
    assert soon - last == pytest.approx(0.25, abs=0.06)
    assert far - last == pytest.approx(1, abs=0.15)  # for half of the period
    assert further == pytest.approx(far, abs=0.01)


def test_rows_within_the_period_are_predicted_as_they_are(rising):
    model, plain = rising
    assert at(model, -3, 0, 1.9, 9)[:3] == at(plain, -3, 0, 1.9, 9)[:3]
    assert at(model, 9)[0] == pytest.approx(at(model, 0, 9)[1], abs=1e-5)


def test_a_drift_that_is_slight_beside_the_noise_gives_way_to_the_mean():
    model, _ = with_and_without(rows_of(lambda t, _: 0.12 * t, noise=1.0, count=1500), BOTH)
    first, last, soon, later = at(model, -1.98, 1.98, 2.03, 3)
    assert last - first > 0.25
    assert soon == pytest.approx(last, abs=0.08)  # there is no jump
    assert later == pytest.approx((first + last) / 2, abs=0.08)


def test_with_under_two_years_more_of_a_drift_is_doubted():
    rows = rows_of(lambda t, _: 0.3 * t, noise=1.0, count=1500)
    long, _ = with_and_without(rows, BOTH)
    short = model_for(rows, [(0, 3.0), (1, 3.0)])
    short.load_state_dict(long.state_dict())
    assert at(short, 3)[0] < at(long, 3)[0] - 0.15


def test_all_times_of_a_row_move_together():
    model, _ = with_and_without(rows_of(lambda start, end: 3 * (end - start)), BOTH)
    assert at(model, 4, gap=0.8) == pytest.approx([2.4], abs=0.3)


def test_a_class_is_forecast_by_its_logits():
    draws = torch.rand(400, generator=torch.Generator().manual_seed(1))
    model, _ = with_and_without(rows_of(lambda t, _: (draws < t.sigmoid()).long()), BOTH)
    with torch.no_grad():
        x = torch.tensor([[1.9, 2.4], [3.0, 3.5], [25.0, 25.5]])
        last, later, far = model(x).softmax(1)[:, 1]
    assert last < later < far < 0.999


def test_the_period_ends_with_the_rows_that_have_trained():
    early, late = rows_of(torch.add, end=1.0), rows_of(torch.add, start=1.0)
    model = model_for(early, spare=late)
    assert model.local.forecast.last.item() == pytest.approx(1, abs=0.02)
    adapt_to_site(model, concatenate([early, late]))
    assert model.local.forecast.last.item() == pytest.approx(2, abs=0.02)
    adapt_to_site(model, replace(early, x=early.x - 1))  # the other sites know of later times
    assert model.local.forecast.last.item() == pytest.approx(1, abs=0.02)


def test_newer_rows_lengthen_an_earlier_period():
    rows, spec = rows_of(torch.add), choose("model", "tabular")
    task = Task("regression", (2,), 1)
    for shift, last in [(0, 2), (1, 3), (-1, 3)]:
        task = planned(spec, task, replace(rows, x=rows.x + shift))
        assert task.blueprint.period == pytest.approx((-2, last, last), abs=0.04)


def test_the_first_version_does_not_forecast():
    assert not hasattr(model_for(rows_of(torch.add), version=1).local, "forecast")


DAY = Feature("day", "date", 18_000, 730.485, cycles=["year"])
YEAR, BORN = Feature("Year", "number", 2019, 4), Feature("dob", "date", 0, 7304.85)
WEEK, SCHOOL = Feature("week", "number", 26, 15), Feature("years", "number", 12, 3)


@pytest.mark.parametrize(
    ("features", "split", "expected"),
    [
        ([BORN, DAY, YEAR], PlannedSplit(), [(1, 0.5), (4, 0.25), (0, 0.05)]),
        ([DAY, YEAR], PlannedSplit("time", "Year"), [(3, 0.25), (0, 0.5)]),
        ([SCHOOL, YEAR], PlannedSplit(), [(1, 0.25)]),
        ([DAY, WEEK], PlannedSplit("time", "week"), [(3, 0.01)]),
        ([BORN, WEEK, replace(YEAR, name="Year_Built")], PlannedSplit("groups", "week"), []),
    ],
)
def test_which_inputs_tell_the_time(features, split, expected):
    assert time_inputs(features, split) == [pytest.approx(pair) for pair in expected]


def test_a_saved_model_forecasts_and_warns_only_of_much_later_rows(tmp_path, caplog):
    def table(years):
        rows = pd.DataFrame({"year": np.repeat(years, 12)}).eval("y = 2.0 * (year - 2000)")
        return rows.assign(site=np.resize(["a", "b", "c"], len(rows)))

    rows = table(np.arange(2000, 2021))
    rows["y"] += np.random.default_rng(0).normal(size=len(rows))
    settings = {"rounds": 2, "agent": {"shared_steps": 60}, "data": {"test_share": 0}}
    elmix.fit(rows, target="y", site="site", out=tmp_path / "run", **settings)
    run = elmix.load(tmp_path / "run")
    caplog.clear()
    assert run.predict(table([2023])).prediction.mean() == pytest.approx(46, abs=1.5)
    run.predict(table([2029]))
    assert not caplog.messages
    assert run.predict(table([2100])).prediction.mean() == pytest.approx(60, abs=3)
    (warning,) = caplog.messages
    assert "it reaches 2100" in warning and "newer rows" in warning
