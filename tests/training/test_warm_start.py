import shutil

import pandas as pd
import pytest
import torch
from support.commands import refusal, train
from support.tables import made_up_rows, write

import elmix

pytestmark = pytest.mark.usefixtures("no_report")

TABLE = ["data=table", "data.site=site", "data.target=price", "principal=local", "device=cpu"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("warm")
    write(folder / "old.csv", made_up_rows(90, ["a", "b", "c"]))
    rows = made_up_rows(120, ["b", "c", "new"], seed=1)
    write(folder / "new.csv", [row | {"income": 3 * row["income"]} for row in rows])
    train(*TABLE, f"data.path={folder}/old.csv", "rounds=3", f"run_dir={folder}/old")
    return folder


def warm(folder, name, *settings):
    paths = [f"data.path={folder}/new.csv", f"init_from={folder}/old", f"run_dir={folder}/{name}"]
    return [*TABLE, *paths, *settings]


def test_sites_start_from_their_own_models_under_the_earlier_encoding(folder):
    outcome = train(*warm(folder, "still", "rounds=1", "agent.lr=1e-12"))
    old, new = elmix.load(folder / "old"), elmix.load(folder / "still")
    assert new.sites == ["b", "c", "new"]
    assert 'start from the others\' mean: "new"' in outcome.err
    rows = pd.read_csv(folder / "new.csv").drop(columns="site")
    for site in "bc":
        pd.testing.assert_frame_equal(new.predict(rows, site), old.predict(rows, site), rtol=1e-5)
    b, c, added = (next(new.model(site).parameters()) for site in new.sites)
    torch.testing.assert_close(added, (b + c) / 2)


def test_a_warm_run_resumes_exactly(folder):
    train(*warm(folder, "whole", "rounds=2"))
    train(*warm(folder, "halves", "rounds=1"))
    train(f"run_dir={folder}/halves", "resume=true", "rounds=2")
    whole, halves = (elmix.load(folder / name).model("new") for name in ("whole", "halves"))
    torch.testing.assert_close(whole.state_dict(), halves.state_dict(), rtol=0, atol=0)


def test_a_folder_or_a_model_that_does_not_fit_is_named(folder):
    assert "init_from" in refusal(*warm(folder, "x", f"init_from={folder}/nowhere"))
    assert "that run had model=mlp" in refusal(*warm(folder, "x", "model=linear"))
    shutil.copytree(folder / "old", folder / "torn")
    (folder / "torn" / "models" / "b.safetensors").write_bytes(b"torn")
    assert "damaged" in refusal(*warm(folder, "x", f"init_from={folder}/torn"))
