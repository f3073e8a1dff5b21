"""What `elmix fit` wrote at commit 8fd232a, which also gave the numbers expected here.

Never write these again. All trained on rows.csv with model.width=4. "halfway" is "numbers", stopped
by a signal after round 4 of 8. Every test runs with the model's defaults retuned.
"""

import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import pytest
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from support.commands import SMALL, refusal, train

import elmix
from elmix.config.built_in import TabularOptions
from elmix.config.tuning import VERSIONS

pytestmark = pytest.mark.usefixtures("no_report", "retuned")

SAVED = Path(__file__).parent / "tabular_1"
# One site never trained, and the last row is far beyond all that did.
ROWS = {
    "site": ["east", "north", "west", "new", "south"],
    "u": [-1, 0.3, 1.2, 0.5, 40],
    "v": [1, 3, 0.5, 2, 9],
    "colour": ["red", "blue", "green", "red", "blue"],
}
PRICES = [15.022968, 33.589589, 49.380154, 43.294083, 103.680774]


@pytest.fixture
def retuned(monkeypatch):
    """As under a later elmix, whose default version has other constants throughout."""
    later = max(VERSIONS) + 1
    halved = {k: type(v)(v / 2) for k, v in asdict(VERSIONS[1]).items() if not isinstance(v, tuple)}
    with monkeypatch.context() as patch:
        patch.setitem(VERSIONS, later, replace(VERSIONS[1], **halved))
        patch.setattr(TabularOptions.model_fields["version"], "default", later)
        TabularOptions.model_rebuild(force=True)
        assert TabularOptions().version == later
        yield later
    TabularOptions.model_rebuild(force=True)


def test_numbers_are_predicted_as_they_were():
    predicted = elmix.load(SAVED / "numbers").predict(ROWS)
    assert predicted.prediction.tolist() == pytest.approx(PRICES, 1e-5)


def test_classes_are_predicted_as_they_were():
    predicted = elmix.load(SAVED / "classes").predict(ROWS)
    assert predicted.prediction.tolist() == ["low", "middle", "high", "high", "high"]
    middle = [0.03854204, 0.7823771, 0.2594930, 0.07273767, 0.001093911]
    assert predicted.probability_middle.tolist() == pytest.approx(middle, 1e-5)


def test_a_lone_file_does_not_pass_for_the_typical_site():
    run = elmix.load(SAVED / "numbers" / "models" / "east.safetensors")
    assert run.predict(ROWS, site="east").prediction[0] == pytest.approx(PRICES[0], 1e-5)
    for new in ({"site": "new"}, {"side": {}}, {"side": "rows"}):
        with pytest.raises(elmix.InputError, match="needs the whole run folder"):
            run.predict({key: ROWS[key][3:4] for key in ROWS}, **new)


def results(run_dir):
    """Each site's training loss in each round, then its test error with and without the others."""
    rounds = map(json.loads, (run_dir / "metrics.jsonl").read_text().splitlines())
    sites = json.loads((run_dir / "summary.json").read_text())["sites"].values()
    losses = [loss for round in rounds for loss in round["train_loss"].values()]
    return losses + [site[key] for site in sites for key in ("test", "alone", "finetune_steps")]


def test_a_stopped_run_goes_on_from_where_it_was_and_ends_near_the_whole_one(tmp_path):
    run_dir = shutil.copytree(SAVED / "halfway", tmp_path / "run")
    outcome = train(f"run_dir={run_dir}", "resume=true", f"data.path={SAVED}/rows.csv")
    assert "resuming after round 4" in outcome.err
    assert "sums are not masked, because this run began without masks" in outcome.err
    # The rule of `heldout` has changed since, which shows from the second new round on.
    now, then = results(run_dir), results(SAVED / "numbers")
    assert now[:20] == pytest.approx(then[:20], 1e-4)
    assert now[-11::3] == pytest.approx(then[-11::3], 1e-4)  # each site alone
    assert elmix.load(run_dir).predict(ROWS).prediction.tolist() == pytest.approx(PRICES, 0.03)


def test_a_warm_start_keeps_the_version_and_a_new_run_takes_its_own(tmp_path, retuned):
    def tuning_and_prices(name, *settings):
        table = f"data.path={SAVED}/rows.csv", "data.site=site", "data.target=price"
        model = "model.width=4", f"model.version={retuned}"
        idle = "rounds=1", "agent.shared_steps=1", "agent.lr=1e-9", "measure_alone=false"
        idle += ("data.refit=false",)  # which would widen a site's usual range
        keys = "experiment=auto", "data=table", "data.drop=[grade]", *table, *model, *idle
        train(*keys, *settings, f"run_dir={tmp_path / name}")
        run = elmix.load(tmp_path / name)
        return run.model("east").tuning, run.predict(ROWS).prediction.tolist()

    tuning, prices = tuning_and_prices("warm", f"init_from={SAVED}/numbers")
    # The site that never trained gets the common model here, and the sites' mean in PRICES.
    common = elmix.load(tmp_path / "warm" / "models" / "east.safetensors").predict(ROWS, side={})
    assert prices.pop(3) == pytest.approx(common.prediction[3], 1e-6)
    assert tuning == VERSIONS[1] and prices == pytest.approx(PRICES[:3] + PRICES[4:], 0.02)
    assert tuning_and_prices("new")[0] == VERSIONS[retuned]


def test_a_later_version_is_refused_in_a_model_file_and_in_the_settings(tmp_path):
    source = SAVED / "numbers" / "models" / "east.safetensors"
    with safe_open(source, "pt") as file:
        header = json.loads(file.metadata()["elmix"])
    header["task"]["survey"]["version"] = 99
    save_file(load_file(source), tmp_path / source.name, {"elmix": json.dumps(header)})
    with pytest.raises(elmix.InputError, match="not 99: upgrade elmix"):
        elmix.load(tmp_path / source.name).model()
    settings = *SMALL, "model=tabular", "model.version=99", f"run_dir={tmp_path}/run"
    assert "not 99: upgrade elmix" in refusal(*settings)
