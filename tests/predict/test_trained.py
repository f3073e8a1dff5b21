import csv
import io
import shutil

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from support import commands
from support.parts import Awkward, draw
from support.training import make, own, run

import elmix
from elmix.errors import InputError
from elmix.runs.model_files import save_models

SITES = ["../x", "a/b", "a_b", "=sum", "007"]


def saved(run_dir, **settings):
    training = make(**settings)
    run(training)
    save_models(
        run_dir, training.config, training.federation, training.models(), training.group, False
    )
    return training


def table(rows, seed):
    """y = 1000 + 50 (u + height · v), plus 30 for red."""
    random = np.random.default_rng(seed)
    site = np.arange(rows) % len(SITES)
    u, v = random.normal(size=(2, rows)).round(3)
    colour = random.choice(["red", "blue"], rows)
    y = 1000 + 50 * (u + site * v) + 30 * (colour == "red")
    names = np.array(SITES)[site]
    return pd.DataFrame({"site": names, "height": site, "u": u, "v": v, "colour": colour, "y": y})


def train_on(rows, folder, *settings):
    rows.to_csv(folder / "rows.csv", index=False)
    commands.train(
        *("data=table", f"data.path={folder / 'rows.csv'}", "data.site=site", "data.target=y"),
        *("model=linear", "principal=local", "rounds=25", "agent.lr=0.1", "device=cpu"),
        *(f"run_dir={folder / 'first'}", *settings),
    )
    (folder / "rows.csv").unlink()
    return (folder / "first").rename(folder / "moved")


@pytest.fixture(scope="module")
def regression(tmp_path_factory):
    return train_on(table(400, 0), tmp_path_factory.mktemp("y"), "data.side_columns=[height]")


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    rows = table(400, 0).assign(y=lambda rows: np.where(rows.u > 0, "=high", "low"))
    return train_on(rows.drop(columns="height"), tmp_path_factory.mktemp("classes"))


def predict(run_dir, rows, folder, *flags):
    rows.to_csv(folder / "new.csv", index=False)
    return commands.elmix("predict", run_dir, folder / "new.csv", *flags)


def test_each_row_gets_its_own_sites_prediction_in_the_targets_units(regression):
    rows = table(20, 1).sample(frac=1, random_state=0)
    trained = elmix.load(regression)
    assert sorted(trained.sites) == sorted(SITES)
    predicted = trained.predict(rows[["colour", "v", "site", "u"]])
    assert list(predicted.index) == list(rows.index)
    assert predicted.prediction.to_numpy() == pytest.approx(rows.y, abs=0.5)
    one = rows.iloc[0]
    assert trained.predict(one.to_dict()).prediction.item() == pytest.approx(one.y, abs=0.5)


def test_awkward_names_give_one_file_each_inside_the_models_folder(regression):
    files = list(regression.parent.rglob("*.safetensors"))
    models = [file for file in files if "checkpoints" not in file.parts]
    assert [file.parent for file in models] == [regression / "models"] * len(SITES)


def test_the_command_prints_csv_with_kept_columns_and_no_formula(regression, tmp_path):
    rows = table(5, 1).assign(Ticket=["01", "02", "03", "04", "-5"])
    outcome = predict(regression, rows, tmp_path, "--keep", "ticket", "site")
    header, *lines = csv.reader(io.StringIO(outcome.out))
    assert header == ["Ticket", "site", "prediction"]
    assert [line[:2] for line in lines[3:]] == [["04", "'=sum"], ["-5", "007"]]
    assert [float(line[2]) for line in lines] == pytest.approx(rows.y, abs=0.5)


def kept(run_dir, path, *names):
    outcome = commands.elmix("predict", run_dir, path, "--keep", *names)
    header, *lines = csv.reader(io.StringIO(outcome.out))
    return {name: [line[header.index(name)] for line in lines] for name in names}


@pytest.mark.parametrize("repeats", [1, 30])  # for the careful reader, and for the fast path
def test_kept_cells_of_a_text_file_stay_as_written(regression, tmp_path, repeats):
    written = {
        "u": ["01011", "NA", "", "1e3", "-35%"],
        "v": ["1.50", "2", "-0.0", "+3", "1e-2"],
        "colour": ["RED", " blue ", "n/a", "1.0", 'a "b", c'],
        "visit": ["13/01/2024", "2024-01-14", "-", "20240115", "12345678901234567890"],
    }
    written = {name: cells * repeats for name, cells in written.items()}
    text = table(5 * repeats, 1).assign(**written).to_csv(index=False)
    (tmp_path / "new.csv").write_text(f"A title\n\n{text}")
    assert kept(regression, tmp_path / "new.csv", *written) == written


def test_kept_cells_of_files_with_types(regression, tmp_path):
    rows = table(2, 1).assign(
        u=[1.234, None],
        v=np.float32([2.4, 0.1]),
        zip=["01011", "NA"],
        visit=pd.to_datetime(["2024-01-13", None]),
        n=pd.array([7, None], "Int32"),
    )
    written = {"u": ["1.234", ""], "zip": ["01011", "NA"], "visit": ["2024-01-13", ""]}
    written |= {"n": ["7", ""], "v": ["2.4", "0.1"]}
    rows.to_stata(tmp_path / "new.dta", convert_dates={"visit": "td"})
    assert kept(regression, tmp_path / "new.dta", *written) == written
    rows = rows.assign(long=pd.array([2**60 + 1, None], "Int64"))
    rows.to_parquet(tmp_path / "new.parquet")
    long = {"long": [str(2**60 + 1), ""]}
    assert kept(regression, tmp_path / "new.parquet", *written, *long) == written | long
    copied = elmix.load(regression).predict(rows, keep=list(rows))
    pd.testing.assert_frame_equal(copied[list(rows)], rows)

    rows = rows.assign(v=[0.35, 2], long=[1011, 5])
    with pd.ExcelWriter(tmp_path / "new.xlsx") as book:
        rows.to_excel(book, index=False)
        for name, style in {"v": "0%", "long": "00000", "visit": "dd/mm/yyyy"}.items():
            book.book.active.cell(2, 1 + list(rows).index(name)).number_format = style
    written |= {"v": ["35%", "2"], "long": ["01011", "5"]}
    assert kept(regression, tmp_path / "new.xlsx", *written) == written


def test_site_chooses_one_model_for_all_rows_and_one_file_is_enough(regression, tmp_path):
    rows = table(5, 1)
    expected = rows.y + 50 * (4 - rows.height) * rows.v
    outcome = predict(regression, rows, tmp_path, "--site", "007")
    assert pd.read_csv(io.StringIO(outcome.out)).prediction.to_numpy() == pytest.approx(
        expected, abs=0.5
    )
    alone = elmix.load(shutil.copy(regression / "models" / "007.safetensors", tmp_path))
    assert alone.predict(rows.drop(columns="site")).prediction.to_numpy() == pytest.approx(
        expected, abs=0.5
    )
    with pytest.raises(InputError, match="trained, but its model's file is not here"):
        alone.predict(rows)


def test_classes_come_back_as_labels_with_probabilities(classes, tmp_path):
    rows = table(3, 1).assign(u=[3, -3, 3], site=["007", "a/b", ""], colour="never seen")
    outcome = predict(classes, rows, tmp_path)
    header, high, low, unplaced = csv.reader(io.StringIO(outcome.out))
    assert header == ["prediction", "probability_=high", "probability_low"]
    assert (high[0], low[0], unplaced) == ("'=high", "low", ["", "", ""])
    assert float(high[1]) > 0.9 > 0.1 > float(low[1])
    assert float(low[1]) + float(low[2]) == pytest.approx(1)
    assert "1 row has no site" in outcome.err


def test_a_filled_value_is_announced(regression, tmp_path):
    outcome = predict(regression, table(2, 1).assign(v=[1, None]), tmp_path)
    assert 'missing values were filled in 1 row, in "v"' in outcome.err
    assert pd.read_csv(io.StringIO(outcome.out)).prediction.notna().all()


def test_no_rows_give_only_the_header(classes, tmp_path):
    assert predict(classes, table(0, 1), tmp_path).out.count("\n") == 1


def test_a_new_site_is_placed_by_its_side_information(regression, tmp_path):
    rows = table(10, 1)
    new = rows.assign(site="new", height=2.5, y=rows.y + 50 * (2.5 - rows.height) * rows.v)
    by_flag = predict(regression, new.drop(columns="height"), tmp_path, "--side", "height=2.5")
    from_rows = predict(regression, pd.concat([rows, new]), tmp_path, "--side-from-rows")
    predicted = pd.read_csv(io.StringIO(from_rows.out)).prediction
    # The nearest trained site would be wrong by 25 v.
    assert predicted.to_numpy() == pytest.approx([*rows.y, *new.y], abs=3)
    assert from_rows.out.splitlines()[11:] == by_flag.out.splitlines()[1:]
    assert "far outside" in predict(regression, new, tmp_path, "--side", "height=250").err


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"site": "a/c"}, [], 'no model for site "a/c"'),
        ({}, ["--site", "0007x"], 'did you mean "007"? The sites are'),
        ({"site": None}, [], "choose one with --site"),
        ({"u": None}, [], 'no column "u"'),
        ({}, ["--side", "depth=1"], 'needs "height"'),
        ({}, ["--side", "height"], "COLUMN=VALUE"),
        ({"site": "new", "height": None}, ["--side-from-rows"], 'needs "height"'),
        ({}, ["--keep", "color"], 'did you mean "colour"'),
    ],
)
def test_bad_rows_and_flags_are_explained(regression, tmp_path, change, flags, message):
    rows = table(3, 1).assign(**change).dropna(axis=1)
    outcome = predict(regression, rows, tmp_path, *flags)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.errors[0]


def test_a_run_with_no_side_information_cannot_place_a_new_site(classes):
    with pytest.raises(InputError, match="had no side information"):
        elmix.load(classes).model(side={"height": 1})


def test_missing_damaged_and_foreign_files_are_explained(regression, classes, tmp_path):
    (tmp_path / "metrics.jsonl").touch()
    with pytest.raises(InputError, match="has not finished"):
        elmix.load(tmp_path)
    file = shutil.copytree(regression / "models", tmp_path / "models") / "007.safetensors"
    file.write_bytes(file.read_bytes()[:-3])
    with pytest.raises(InputError, match=r"007\.safetensors is damaged"):
        elmix.load(tmp_path)
    shutil.copy(classes / "models" / "007.safetensors", file)
    with pytest.raises(InputError, match="does not belong"):
        elmix.load(tmp_path)
    safetensors.torch.save_file({"w": torch.zeros(1)}, file)
    with pytest.raises(InputError, match="not written by elmix"):
        elmix.load(file)


@pytest.mark.parametrize(
    "model", [own("Awkward"), own("Cast", dtype="bfloat16"), own("Squeezed")], ids=str
)
def test_a_users_model_comes_back_as_it_was_trained(tmp_path, model):
    trained = saved(tmp_path, data=own("unequal"), model=model).models()["3"].eval()
    stream = torch.get_rng_state()
    loaded = elmix.load(tmp_path).model("3")
    assert torch.equal(stream, torch.get_rng_state())
    assert not loaded.training
    torch.testing.assert_close(loaded.state_dict(), trained.state_dict(), rtol=0, atol=0)
    if isinstance(loaded, Awkward):
        assert loaded.first.weight is loaded.second.weight
    x = draw(4, 0)[0]
    expected = trained(x.to(next(trained.parameters()))).flatten().tolist()
    assert elmix.load(tmp_path).predict(x, "3").prediction.tolist() == pytest.approx(expected)


def test_a_model_of_several_inputs_takes_a_dict(tmp_path):
    trained = saved(tmp_path, data=own("sites", form="dict"), model=own("TwoInputs")).models()["b"]
    inputs = {"x": draw(4, 0)[0], "kind": torch.tensor([0, 1, 1, 0])}
    expected = trained(**inputs)["logits"].softmax(1)[:, 1].tolist()
    assert elmix.load(tmp_path).predict(inputs, "b").probability_1.tolist() == pytest.approx(
        expected
    )


def test_a_run_on_built_in_data_predicts_arrays_and_explains_tables(tmp_path):
    training = saved(tmp_path, data="digits", model="cnn", rounds=1, agents=2)
    x = training.federation.sites[1].test.take(torch.arange(6)).x
    np.save(tmp_path / "x.npy", x.flatten(1).double().numpy())
    outcome = commands.elmix("predict", tmp_path, tmp_path / "x.npy", "--site", "1")
    probabilities = pd.read_csv(io.StringIO(outcome.out)).to_numpy()[:, 1:]
    expected = training.models()["1"](x).softmax(1).detach().numpy()
    assert probabilities == pytest.approx(expected, abs=1e-6)
    assert "shape (rows, 1, 8, 8)" in predict(tmp_path, table(2, 0), tmp_path, "--site", "1").err
    with pytest.raises(InputError, match=r"shape \(2, 1, 16, 4\)"):
        elmix.load(tmp_path).predict(np.zeros((2, 1, 16, 4)), "1")
    np.save(tmp_path / "pickled.npy", np.array([{}], dtype=object))
    with pytest.raises(InputError, match="cannot read"):
        elmix.load(tmp_path).predict(tmp_path / "pickled.npy", "1")
