"""Tables in memory, whose types say more than a file's text does."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import elmix

QUICK = {"rounds": 1, "device": "cpu", "agent": {"shared_steps": 2}, "measure_alone": False}
NUMBERS = np.arange(180)
ROWS = pd.DataFrame({"site": list("abc") * 60, "x": NUMBERS * 37 % 101 / 7})


def test_polars_and_arrow_are_fitted_predicted_and_scored_as_pandas_is():
    rows = ROWS.assign(wait=pd.to_timedelta(NUMBERS % 9, "D"), y=ROWS.x > 7)
    table = pl.from_pandas(rows)
    run = elmix.fit(table, "y", "site", out=False, data={"test": table.to_arrow()}, **QUICK)
    expected = run.predict(rows)
    assert expected.prediction.dtype == bool
    for given in (table, table.to_arrow()):
        pd.testing.assert_frame_equal(run.predict(given), expected)
        pd.testing.assert_frame_equal(run.evaluate(given), run.evaluate(rows))
    as_digits = rows.astype({"y": int})
    pd.testing.assert_frame_equal(run.evaluate(as_digits), run.evaluate(rows))


def test_an_estimator_takes_polars():
    table = pl.from_pandas(ROWS)
    model = elmix.Classifier(site="site", **QUICK).fit(table, table["x"] > 7)
    assert model.predict_proba(table.to_arrow()) == pytest.approx(model.predict_proba(ROWS))


def test_text_stays_text_and_padded_keys_are_no_categories():
    keys = [f"{7 * n:04}" for n in NUMBERS // 3]
    rows = ROWS.assign(ref=keys, y=(ROWS.x > 7).astype(str)).rename(columns={"x": 1})
    run = elmix.fit(rows, "y", "site", out=False, **QUICK)
    predicted = run.predict(rows, keep=[1])
    assert set(predicted.prediction) <= {"False", "True"}
    assert predicted["1"].tolist() == ROWS.x.tolist()
    assert not any("categories:" in note for note in run.summary.notes)
