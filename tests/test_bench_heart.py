"""The heart benchmark must use FLamby's rows, or none."""

import importlib
from pathlib import Path

import pytest


def test_only_gaps_in_used_columns_drop_a_row_and_other_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    bench = importlib.import_module("bench_heart")
    rows = [
        f"{age},1,4,120,{'?' if age < 10 else 200},0,0,150,0,1,?,?,?,{age % 5}"
        for age in range(110)
    ]
    (tmp_path / "heart").mkdir()
    for name in bench.ROWS:
        (file := tmp_path / "heart" / f"processed.{name}.data").write_text("\n".join(rows))
    train, test = bench.split(file)
    assert sorted([*train.age, *test.age]) == list(range(10, 110)) and len(test) == 34
    assert train.y.eq(train.age % 5 > 0).all() and (test.y == 0).sum() == 7
    with pytest.raises(SystemExit, match="not FLamby's rows"):
        bench.read(tmp_path)
