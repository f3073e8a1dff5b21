import logging
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support.private import SCHEMA, rows_of

import elmix
from elmix import Classifier, InputError, Regressor

QUICK = {"rounds": 1, "agent.shared_steps": 10, "measure_alone": False, "device": "cpu"}


def table(count=180):
    draw = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "clinic": np.resize(["007", "north", "a/b"], count),
            "dose": draw.normal(size=count),
            "colour": draw.choice(["red", "blue", None], count),
            "ward": pd.Categorical(draw.choice([1, 2, 3], count)),
            "visits": pd.array(draw.choice([1, 2, 5, None], count), "Int64"),
            "seen": pd.Timestamp("2024-01-01") + pd.to_timedelta(draw.integers(0, 90, count), "D"),
        },
        index=pd.Index(draw.permutation(count), name="order"),
    )
    y = 3 * X.dose + (X.colour == "red") + draw.normal(0, 0.1, count)
    X.iloc[:3, [1, 5]] = None
    return X, y.rename("outcome")


X, Y = table()


@pytest.fixture(scope="module")
def fitted():
    return Regressor("clinic", **QUICK).fit(X, Y)


def test_it_is_the_fit_of_the_same_table_and_pickles_whole(fitted):
    rows = X.assign(outcome=Y).reset_index(drop=True)
    run = elmix.fit(rows, "outcome", "clinic", out=False, **QUICK)
    kept = pickle.loads(pickle.dumps(fitted))
    assert np.array_equal(kept.predict(X), run.predict(rows).prediction)
    assert kept.run_.summary.test == run.summary.test and kept.score(X, Y) > 0.8
    assert list(kept.feature_names_in_) == list(X.columns)
    pd.testing.assert_frame_equal(X, table()[0])


@pytest.mark.parametrize("site", ["new", None, np.nan, " "])
def test_a_new_site_or_none_gets_the_common_model(fitted, site):
    rows = X[:4].assign(clinic=pd.Categorical([site] * 4))
    common = fitted.run_.predict(rows, side={}).prediction
    assert np.array_equal(fitted.predict(rows), common)
    mixed = fitted.predict(pd.concat([rows, X[:4]]))
    assert mixed == pytest.approx([*common, *fitted.predict(X[:4])], abs=1e-5)
    assert not np.allclose(mixed[:4], mixed[4:])


def test_nothing_is_written_or_printed(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("elmix")  # as in a program that has set up no logging
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "propagate", False)
    model = Classifier("clinic", **QUICK).fit(X[:20], Y[:20] > 0)
    model.predict(X.assign(clinic="new", colour="green"))
    assert capfd.readouterr() == ("", "")
    assert model.run_.summary.warnings and not logger.handlers and not list(tmp_path.iterdir())


def test_a_pipeline_is_validated_on_sites_that_did_not_train():
    scale = make_column_transformer(
        (StandardScaler(), ["dose"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), Regressor("clinic", **QUICK))
    assert cross_val_score(pipeline, X, Y, groups=X.clinic, cv=LeaveOneGroupOut()).min() > 0.7


def test_a_search_sets_any_setting():
    pipeline = make_pipeline(Classifier("clinic", agent={"lr": 1e-6}, **QUICK))
    grid = {"classifier__agent__lr": [1e-6, 0.04]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2), scoring="neg_log_loss").fit(X, Y > 0)
    assert search.best_params_ == {"classifier__agent__lr": 0.04}
    assert "agent__lr" not in pipeline[0].get_params()


def test_permutation_importance_finds_the_column_that_matters(fitted):
    found = permutation_importance(fitted, X, Y, n_repeats=1, random_state=0)
    assert X.columns[found.importances_mean.argmax()] == "dose"


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        (["NA", "", "na", "01", "1"], object),
        ([True, False], "boolean"),
        ([10, -999, 2], "Int64"),
        ([3.0, 1.0], float),
        ([7, 5], "category"),
    ],
)
def test_labels_keep_their_values_and_type(labels, dtype):
    codes = np.resize(np.arange(len(labels)), 100)
    y = pd.Series([labels[code] for code in codes], dtype=dtype)
    inputs = np.eye(len(labels))[codes]
    model = Classifier(**QUICK).fit(inputs, y)
    assert repr(model.classes_.tolist()) == repr(sorted(labels))
    assert repr(model.predict(inputs).tolist()) == repr(y.tolist())


def test_an_array_has_its_site_at_a_position_and_may_have_several_targets():
    inputs = np.c_[X.dose, np.resize([1, 2, 3], len(X))]
    y = np.c_[Y, 100 - Y]
    model = Regressor(-1, **QUICK).fit(inputs, y)
    assert model.run_.sites == ["1", "2", "3"] and model.score(inputs, y) > 0.8


def test_a_few_whole_numbers_are_no_classes_and_y_may_share_a_columns_name():
    y = (Y > 0).astype(int).rename("dose")
    predicted = Regressor(**QUICK).fit(X, y).predict(X)
    assert len(set(predicted)) > 10 and 0.7 < np.corrcoef(predicted, y)[0, 1] < 0.99


def test_group_and_time_steer_the_fits_own_split():
    rows = X.assign(family=np.arange(len(X)) // 6)
    model = Regressor("clinic", group="family", time=5, **QUICK).fit(rows, Y)
    split = model.run_._encoder.split
    assert (split.group, split.how, split.column) == ("family", "time", "seen")
    assert np.array_equal(model.predict(rows), model.predict(rows.assign(family=0)))


def test_sample_weights_are_the_fits_weights_and_a_class_of_no_weight_has_no_chance(fitted):
    weights = np.where(X.colour == "red", 9.0, 1.0)
    rows = X.assign(outcome=Y, w=weights).reset_index(drop=True)
    run = elmix.fit(rows, "outcome", "clinic", weight="w", out=False, **QUICK)
    found = clone(fitted).fit(X, Y, sample_weight=weights).predict(X)
    assert np.array_equal(found, run.predict(rows).prediction)
    assert not np.allclose(found, fitted.predict(X))
    grades = np.digitize(Y, [-1, 1])
    model = Classifier("clinic", **QUICK).fit(X, grades, (grades != 1) & (X.clinic != "007"))
    assert (model.predict_proba(X).max(0) > 0).tolist() == [True, False, True]
    with pytest.raises(InputError, match="cannot go with a column of weights, or with epsilon"):
        Regressor(epsilon=1).fit(X, Y, weights)


def test_random_state_is_the_seed(fitted):
    first, second = (
        clone(fitted).set_params(random_state=np.random.RandomState(1)).fit(X, Y).predict(X)
        for _ in range(2)
    )
    assert np.array_equal(first, second) and not np.allclose(first, fitted.predict(X))


def test_a_schema_names_y_and_orders_its_own_classes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    classes = "{name: state, type: string, categories: [well, unheard, ill]}"
    (tmp_path / "schema.yaml").write_text(f"{SCHEMA.rpartition('- ')[0]}- {classes}\n")
    rows = pd.concat([rows_of(n, 100).assign(site=n) for n in range(3)]).drop(columns="y")
    y = np.where(2 * rows.a > rows.b, "ill", "well")
    model = Classifier("site", schema="schema.yaml", epsilon=8).fit(rows, y)
    assert model.run_.summary.privacy.guarantee.total_epsilon == pytest.approx(8)
    assert list(model.classes_) == ["ill", "well"] and model.score(rows, y) > 0.8
    assert model.predict_proba(rows.assign(site=9)).sum(1) == pytest.approx(1)
    assert [path.name for path in tmp_path.iterdir()] == ["schema.yaml"]
    with pytest.raises(InputError, match="cannot tell which field y is"):
        model.fit(rows.drop(columns="a"), y)
    with pytest.raises(NotFittedError):
        model.predict(rows)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"site": "clinc"}, 'site: X has no column .*did you mean "clinic"'),
        ({"time": 6}, "time: X has 6 columns"),
        ({"group": True}, "group: give the name or the position"),
        ({"epsilon": 1}, "needs a schema"),
        ({"round": 2}, 'did you mean "rounds"'),
        ({"seed": 1}, "set random_state= instead"),
        ({"out": "run"}, "keeps no folder"),
        ({"data": {"site": "clinic"}}, "set site= instead"),
    ],
)
def test_a_bad_parameter_is_named_at_fit(params, message):
    model = Regressor(**params)
    with pytest.raises(InputError, match=message):
        model.fit(X, Y)


def test_importing_elmix_imports_no_estimator():
    code = "import sys, elmix; print({'sklearn', 'torch', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
