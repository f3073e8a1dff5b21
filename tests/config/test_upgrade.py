from pathlib import Path

import pytest
import yaml
from support.commands import SMALL, refusal, train

from elmix.config import upgrade
from elmix.config.components import BUILT_IN
from elmix.config.schema import Config
from elmix.config.section import flatten
from elmix.runs.folder import read_settings

pytestmark = pytest.mark.usefixtures("no_report")

SAVED = Path(__file__).parents[1] / "saved" / "format_1"
# Every option that each built-in part had in format 1.
OPTIONS = yaml.safe_load((SAVED / "options.yaml").read_text())


@pytest.mark.parametrize("run", ["heldout_adam", "two_ranks"])
def test_an_upgraded_run_takes_no_value_from_todays_defaults(run):
    """A new key fails here until `upgrade.ADDED` says what it is for older runs."""
    settings = read_settings(SAVED / run)
    assert flatten(Config.parse(settings).model_dump(mode="json")) == flatten(settings)


@pytest.mark.parametrize("target", OPTIONS)
def test_an_upgraded_part_takes_no_option_from_todays_defaults(target):
    (options,) = [o for parts in BUILT_IN.values() for t, o in parts.values() if t == target]
    saved = {"part": {"_target_": target, **dict.fromkeys(OPTIONS[target])}}
    assert upgrade.upgrade(saved, "")["part"].keys() == {"_target_", *options.model_fields}


def test_added_keys_reach_only_older_formats_and_replace_nothing(monkeypatch):
    monkeypatch.setattr(upgrade, "FORMAT", 2)  # leaves out what the real later formats add
    monkeypatch.setitem(upgrade.ADDED, 2, {"agent": {"new": 1, "lr": 9}, "section": {"new": 2}})
    monkeypatch.setitem(upgrade.ADDED_TO_PARTS, 2, {"a.b": {"depth": 3}})
    saved = {"agent": {"lr": 5}, "model": {"_target_": "a.b"}}
    assert upgrade.upgrade({"format": 2, **saved}, "") == saved
    assert upgrade.upgrade(saved, "") == {
        "agent": {"lr": 5, "new": 1},
        "model": {"_target_": "a.b", "depth": 3},
        "section": {"new": 2},
    }


def test_saved_settings_state_their_format_and_can_start_another_run(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    train(*SMALL, "rounds=1", "seed=7", f"run_dir={first}")
    saved = yaml.safe_load((first / "config.yaml").read_text())
    assert saved["format"] == upgrade.FORMAT
    (tmp_path / "mine.yaml").write_text((first / "config.yaml").read_text())
    train("--config-dir", tmp_path, "--config-name", "mine", f"run_dir={second}")
    assert read_settings(second) == read_settings(first) | {"run_dir": str(second)}

    (first / "config.yaml").write_text(yaml.safe_dump(saved | {"format": 99}))
    assert "has format 99" in refusal(f"run_dir={first}", "resume=true")
