"""Checking a finished run: its scores on fresh rows, its view in a notebook, and far values."""

import io
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from support import commands

import elmix
from elmix.errors import InputError
from elmix.evaluation.fresh_rows import score_by_site
from elmix.families.numbers import Numbers
from elmix.report.fresh_rows import print_fresh_scores

SAVED = Path(__file__).parents[1] / "saved"
ODD = "<script>$x$[red]"
QUICK = {"rounds": 2, "agent": {"shared_steps": 10}, "device": "cpu"}


def table(rows, seed):
    random = np.random.default_rng(seed)
    kg, skewed = random.normal(80, 12, rows).round(1), random.lognormal(0, 1, rows).round(2)
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 700, rows), "D")
    y = (1000 + 5 * kg + random.normal(0, 40, rows)).round(1)
    site, rare = np.array(["a", "b", ODD])[np.arange(rows) % 3], np.arange(rows) % 200 == 1
    columns = {"day": day, "kg": kg, "skewed": skewed, "rare": rare.astype(int), "y": y}
    return pd.DataFrame({"site": site, "ward": random.choice(["x", "z"], rows), **columns})


def with_classes(rows):
    return rows.assign(y=np.where(rows.y > 1420, "Ill", "<b>well"))


@pytest.fixture(scope="module")
def numbers(tmp_path_factory, no_report):
    rows, folder = table(900, 0), tmp_path_factory.mktemp("numbers") / "run"
    rows.loc[::20, "y"] = -999
    elmix.fit(rows, "y", "site", out=folder, **QUICK)
    return folder


@pytest.fixture(scope="module")
def classes():
    return elmix.fit(with_classes(table(600, 0)), "y", "site", out=False, **QUICK)


def values(scores, name, of=None):
    chosen = scores[(scores.score == name) & ((scores.of == of) | (of is None))]
    return dict(zip(chosen.site, chosen.value, strict=True))


def by_site(rows, score):
    return pytest.approx({s: score(own) for s, own in [*rows.groupby("site"), ("", rows)]}, 1e-5)


def rmse(rows):
    return metrics.root_mean_squared_error(rows.y, rows.prediction)


def test_each_site_is_scored_on_what_predict_gives(numbers, caplog):
    run, rows = elmix.load(numbers), table(120, 1)
    rows.loc[::4, "site"] = "never trained"
    scores = run.evaluate(rows)
    assert "gets the common model" in caplog.text
    rows = rows.join(run.predict(rows))
    assert values(scores, "RMSE") == by_site(rows, rmse)
    assert values(scores, "R²") == by_site(rows, lambda r: metrics.r2_score(r.y, r.prediction))
    assert scores.rows.tolist() == [30] * 8 + [120] * 2
    assert ((scores.low < scores.value) & (scores.value < scores.high)).all()


def test_rows_with_no_target_or_no_site_are_left_out_and_counted(numbers, caplog):
    run, rows = elmix.load(numbers), table(60, 1)
    extra = rows[:4].assign(y=[-999, "NA", None, 1], site=["a", "a", "b", None])
    scores = run.evaluate(pd.concat([extra, rows]))
    pd.testing.assert_frame_equal(scores, run.evaluate(rows))
    assert "3 rows with no target" in caplog.text and "1 row with no site" in caplog.text


def test_classes_are_read_as_in_training_and_an_unknown_one_is_named(classes, caplog):
    rows = with_classes(table(150, 1))
    written = pd.concat([rows[:2].assign(y=["dead", "n/a"]), rows.assign(y=rows.y.str.upper())])
    scores = classes.evaluate(written)
    assert '1 row with a class that the models never predict: "dead"' in caplog.text
    rows = rows.join(classes.predict(rows)).assign(ill=rows.y == "Ill")
    assert values(scores, "accuracy") == by_site(rows, lambda r: (r.y == r.prediction).mean())
    assert values(scores, "Brier score") == by_site(
        rows, lambda r: metrics.brier_score_loss(r.ill, r.probability_Ill)
    )
    assert values(scores, "observed/expected", "Ill") == by_site(
        rows, lambda r: r.ill.sum() / r.probability_Ill.sum()
    )


def test_the_scores_on_a_runs_own_test_rows_are_its_reports():
    train, test = (with_classes(table(rows, rows)) for rows in (300, 200))
    run = elmix.fit(train, "y", "site", out=False, data={"test": test}, **QUICK)
    scores, reported = run.evaluate(test), run.summary.scores.classification
    areas = {name: site.auc for name, site in run.summary.sites.items()}
    assert values(scores, "AUC") == pytest.approx(areas | {"": reported.auc})
    assert values(scores, "accuracy")[""] == pytest.approx(reported.accuracy)


def test_several_targets_are_scored_on_the_rows_that_have_them_all():
    run = elmix.fit(table(150, 0), ["y", "kg"], "site", out=False, **QUICK)
    rows = table(60, 1).assign(kg=lambda rows: rows.kg.mask(rows.index < 5))
    scores, rows = run.evaluate(rows), rows.join(run.predict(rows))[5:]
    for name in ("y", "kg"):
        own = rows.assign(y=rows[name], prediction=rows[f"prediction_{name}"])
        assert values(scores, "RMSE", name) == by_site(own, rmse)


def test_a_site_with_few_rows_has_no_figures_but_counts_among_all_rows(classes):
    scores = classes.evaluate(with_classes(table(28, 1)))
    accuracy = scores[scores.score == "accuracy"]
    assert dict(zip(accuracy.rows, accuracy.value.notna(), strict=True)) == {
        9: False,
        10: True,
        28: True,
    }
    assert classes.evaluate(with_classes(table(1, 1))).value.isna().all()


def widths(scores):
    return (scores.high - scores.low)[scores.site == ""].to_numpy()


def test_the_intervals_allow_for_the_runs_groups_and_say_so(capsys):
    def visits(seed):
        people = table(90, seed).drop(columns="day").assign(who=[f"P{n}" for n in range(90)])
        return pd.concat([people] * 9, ignore_index=True)

    run, rows = elmix.fit(visits(0), "y", "site", group="who", out=False, **QUICK), visits(1)
    grouped, blind = run.evaluate(rows), run.evaluate(rows.drop(columns="who"))
    assert grouped.value.equals(blind.value) and (widths(grouped) > 2.5 * widths(blind)).all()
    assert run.evaluate(rows.assign(who=None)).equals(blind)
    for scores, words in ((grouped, 'allow for rows with one "who"'), (blind, "be independent")):
        print_fresh_scores(scores)
        assert words in capsys.readouterr().out


def test_rows_of_a_single_date_have_scores_but_no_interval(tmp_path, capsys, no_report):
    elmix.fit(table(150, 0), "y", "site", time="day", out=tmp_path / "run", **QUICK)
    scores = elmix.load(tmp_path / "run").evaluate(table(60, 1).assign(day="2021-03-04"))
    assert scores.value.notna().all() and scores.low.isna().all()
    print_fresh_scores(scores)
    assert 'no interval where all the rows have one "day"' in capsys.readouterr().out


def test_a_prediction_that_is_not_finite_leaves_its_site_and_the_total_without_figures():
    targets = torch.arange(40.0)[:, None]
    predictions = (targets + 2).where(targets > 0, torch.inf)
    scores = score_by_site(Numbers(), predictions, targets, ["a", "b"] * 20, ["y"])
    assert values(scores.dropna(), "RMSE") == {"b": 2}


def test_one_file_scores_every_sites_rows_with_its_model(numbers, tmp_path):
    lone, rows = elmix.load(shutil.copy(numbers / "models/a.safetensors", tmp_path)), table(60, 1)
    expected = rows.join(elmix.load(numbers).predict(rows, "a"))
    assert values(lone.evaluate(rows, "a"), "RMSE") == by_site(expected, rmse)
    unnamed = lone.evaluate(rows.drop(columns="site"))
    assert values(unnamed, "RMSE") == by_site(expected.assign(site="a"), rmse)
    assert lone._repr_html_() is None


@pytest.mark.parametrize(
    ("run", "target"),
    [("format_1/heldout_adam", "y"), ("format_3/run", "y"), ("tabular_1/numbers", "price")],
)
def test_runs_of_earlier_releases_are_scored_and_shown(run, target):
    trained, rows = elmix.load(SAVED / run), pd.read_csv((SAVED / run).parent / "rows.csv")
    rows = rows.assign(y=rows[target]).join(trained.predict(rows)).query("y > -200")
    assert values(trained.evaluate(rows), "RMSE") == by_site(rows, rmse)
    assert trained.sites[0] in trained._repr_html_()


def test_the_command_prints_tables_or_csv(numbers, tmp_path):
    table(29, 1).to_csv(path := tmp_path / "rows.csv", index=False)
    scores = elmix.load(numbers).evaluate(path)
    written = pd.read_csv(io.StringIO(commands.elmix("evaluate", numbers, path, "--csv").out))
    pd.testing.assert_frame_equal(written.fillna({"site": ""}), scores)
    lines = [line.split() for line in commands.elmix("evaluate", numbers, path).out.splitlines()]
    assert [ODD, "y", "9", "-", "-"] in lines
    (total,) = [line[4:8] for line in lines if line[:2] == ["all", "rows"]]
    shown = [float(cell.strip("()")) for cell in total if cell != "to"]
    assert shown == pytest.approx(scores.iloc[-2, -3:].tolist(), 1e-2)


def test_the_command_shows_each_class_at_each_site():
    folder = SAVED / "tabular_1"
    out = commands.elmix("evaluate", folder / "classes", folder / "rows.csv").out
    scores = elmix.load(folder / "classes").evaluate(folder / "rows.csv")
    lines = {" ".join(line.split()[:2]): line for line in out.splitlines()}
    for each in scores[scores.site == "north"].dropna().itertuples():
        line = lines[f"north {each.of or each.rows}"]
        assert f"{each.value:.3f} ({each.low:.3f} to {each.high:.3f})" in line


def test_rows_that_cannot_be_scored_are_explained(classes):
    rows = table(12, 1)
    for bad, message in [
        (rows.drop(columns="y"), 'no column "y"'),
        (rows.assign(y=None), 'no row with a value of "y"'),
        (rows.assign(y=1), 'never predict: "1". Theirs are "<b>well", "Ill"'),
    ]:
        with pytest.raises(InputError, match=message):
            classes.evaluate(bad)
    with pytest.raises(InputError, match="not trained on tables"):
        elmix.load(SAVED / "format_1/two_ranks").evaluate(rows)


def test_a_notebook_shows_the_results_and_names_stay_text(classes):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(classes._repr_html_())
    assert "script" not in tags
    accuracy = f"{1 - classes.summary.sites['a'].test:.1%}"
    assert {ODD, "<b>well", accuracy, classes.summary.verdict.sentence} <= set(texts)


def far(run, rows, caplog):
    caplog.clear()
    run.predict(rows)
    return [message for message in caplog.messages if "far outside" in message]


def test_rows_like_the_training_rows_raise_no_alarm(numbers, caplog):
    run, rows = elmix.load(numbers), table(5000, 1)
    assert far(run, rows, caplog) == far(run, rows[rows.rare == 1], caplog) == []


@pytest.mark.parametrize(
    ("rows", "change", "message"),
    [
        (300, {"kg": lambda rows: rows.kg + 110}, 'in 300 rows, "kg" is far'),
        (300, {"kg": lambda rows: rows.kg.mask(rows.index == 7, 8000)}, "it reaches 8000"),
        (1, {"kg": 176}, 'in 1 row, "kg"'),
        (3, {"kg": 1.8}, 'in 3 rows, "kg"'),
        (3, {"kg": 1e308}, 'in 3 rows, "kg"'),
        (3, {"rare": 2}, 'in 3 rows, "rare"'),
        (3, {"day": "2031-05-06"}, "it reaches 2031-05-06"),
    ],
)
def test_far_values_are_named_and_counted(numbers, caplog, rows, change, message):
    (warning,) = far(elmix.load(numbers), table(rows, 1).assign(**change), caplog)
    assert message in warning


def test_a_model_with_no_knots_judges_by_the_mean_and_the_spread(caplog):
    run = elmix.load(SAVED / "format_1/heldout_adam")
    rows = pd.read_csv(SAVED / "format_1/rows.csv")
    assert far(run, rows, caplog) == []
    assert len(far(run, rows.assign(u=rows.u + 10), caplog)) == 1
