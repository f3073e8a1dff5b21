import shutil
import sys
from pathlib import Path

import pytest
import torch
from support.commands import refusal, train
from support.ranks import join, run_ranks
from support.training import make
from torch import nn

import elmix
from elmix.runs.model_files import copy_model, find_models, read_state, save_models

pytestmark = pytest.mark.usefixtures("no_report")


def adapted(frozen=True):
    """A base of just over a megabyte, and a head."""
    base = nn.Sequential(nn.Linear(8, 512), nn.Linear(512, 512)).requires_grad_(not frozen)
    return nn.Sequential(base, nn.Linear(512, 1))


ADAPTED = {"_target_": f"{__name__}.adapted"}
SETTINGS = ["data=synthetic", "data.rows=40", "rounds=1", "principal=local", "agent.lr=0.001"]
SETTINGS += [f"model._target_={__name__}.adapted", "device=cpu"]


@pytest.fixture(scope="module")
def run_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frozen") / "run"
    train(*SETTINGS, "agents=3", f"run_dir={folder}")
    return folder


def test_a_large_frozen_base_is_stored_once_and_loads_with_each_site(tmp_path):
    training = make(model=ADAPTED, agents=3, principal="local", agent={"lr": 0.001})
    training.step()
    models = training.models()
    save_models(tmp_path, training.config, training.federation, models, training.group, False)
    sizes = sorted(path.stat().st_size for path in (tmp_path / "models").iterdir())
    assert len(sizes) == 4 and sizes[-2] < 4000 < 2**20 < sizes[-1]
    loaded = elmix.load(tmp_path, model=adapted())
    for site, model in models.items():
        torch.testing.assert_close(
            loaded.model(site).state_dict(), model.state_dict(), rtol=0, atol=0
        )


def test_a_sites_file_needs_its_base(run_dir, tmp_path):
    (base,) = (run_dir / "models").glob("frozen@*")
    shutil.copy(run_dir / "models" / "1.safetensors", tmp_path)
    with pytest.raises(elmix.InputError, match=f"The frozen part is in {base.name}"):
        elmix.load(tmp_path / "1.safetensors", model=adapted())
    with pytest.raises(elmix.InputError, match="holds only frozen parameters"):
        elmix.load(base, model=adapted())
    copy_model(run_dir / "models" / "1.safetensors", tmp_path / "1.safetensors")
    assert elmix.load(tmp_path / "1.safetensors", model=adapted()).sites == ["1"]


def test_new_sites_get_the_same_base_and_the_mean_of_the_rest(run_dir, tmp_path):
    old = elmix.load(run_dir, model=adapted())
    states = [old.model(site).state_dict() for site in old.sites]
    mean = {key: sum(state[key] for state in states) / 3 for key in states[0]}
    torch.testing.assert_close(old.model(side={}).state_dict(), mean)

    # With another seed, a base that was not loaded would differ.
    again = ["agents=4", "seed=5", "agent.lr=1e-12", f"init_from={run_dir}"]
    train(*SETTINGS[:4], *SETTINGS[5:], *again, f"run_dir={tmp_path}/new")
    for site, expected in enumerate([*states, mean]):
        torch.testing.assert_close(
            read_state(tmp_path / f"new/models/{site}.safetensors"), expected
        )


def test_parameters_that_differ_between_sites_cannot_become_their_frozen_base(tmp_path):
    train(*SETTINGS, "agents=2", "model.frozen=false", f"run_dir={tmp_path}/old")
    error = refusal(*SETTINGS, "agents=2", f"init_from={tmp_path}/old", f"run_dir={tmp_path}/new")
    assert "different frozen parameters" in error


def test_rank_0_collects_the_models_from_other_folders_only_when_asked(tmp_path):
    run_ranks(2, __file__, tmp_path)

    def files(folder):
        return {path.name: path.read_bytes() for path in (tmp_path / folder / "models").iterdir()}

    assert list(find_models(tmp_path / "kept0")[1]) == ["0", "1", "2"]
    assert list(find_models(tmp_path / "kept1")[1]) == ["3", "4"]
    assert files("collected0") == files("kept0") | files("kept1") == files("shared")

    # Rank 0 hosts no site, so the base has to come to it too.
    assert len(files("base1")) == 3 and files("base0") == files("base1")


if __name__ == "__main__":
    group, root = join(), Path(sys.argv[1])
    training = make(group, agents=5)
    training.step()
    for folder in (f"kept{group.rank}", f"collected{group.rank}", "shared"):
        parts = (training.config, training.federation, training.models(), group)
        save_models(root / folder, *parts, collect="kept" not in folder)
    training = make(group, model=ADAPTED, agents=2, dedicated_principal=True)
    parts = (training.config, training.federation, training.models(), group)
    save_models(root / f"base{group.rank}", *parts, collect=True)
