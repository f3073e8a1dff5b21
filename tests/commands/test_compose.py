import pytest

from elmix.commands.compose import Composer, compose_config
from elmix.commands.overrides import literal
from elmix.config.schema import Config
from elmix.errors import InputError

TABLE = ["data=table", "data.path=rows.csv", "data.target=y"]


def test_no_overrides_give_the_defaults():
    assert compose_config([]) == Config()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("rouds=3", 'rouds: no such key; did you mean "rounds"?'),
        ("lr=0.1", 'lr: no such key; did you mean "agent.lr"?'),
        ("experimnt=paper", 'did you mean "experiment"?'),
        ("agent.local_step=2", 'agent.local_step: no such key; did you mean "local_steps"?'),
        ("+model.hiden=[3]", 'model.hiden: no such key; did you mean "hidden"?'),
        ("principal=fedag", 'did you mean "fedavg"?'),
        ("principal=null", "principal: choose one of"),
        ("data.path=x.csv", "data.path: no such key in data=digits; it belongs to data=table"),
        ("data=table", "data.path and data.target must be set"),
        ("agent.lr=-1", "agent.lr: should be greater than 0"),
        ("seed=1,2", "add -m to sweep"),
        ("seed=range(1,3)", "--multirun"),
        ("seed=[1", "cannot read the setting seed=[1"),
        ("seed=${nothing}", "seed: Interpolation key 'nothing' not found"),
        ("rows.csv", '"rows.csv" is not a setting'),
    ],
)
def test_a_mistake_gets_one_line(overrides, message):
    with pytest.raises(InputError) as error:
        compose_config(overrides.split())
    assert message in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("group", "before"),
    [("model", []), ("model", ["model=cnn"]), ("data", []), ("principal", ["experiment=paper"])],
)
@pytest.mark.parametrize("prefix", ["", "+", "++"])
def test_a_target_replaces_the_whole_part(group, before, prefix):
    own = [f"{prefix}{group}._target_=my.Part", f"{prefix}{group}.width=3"]
    assert getattr(compose_config([*before, *own]), group) == {"_target_": "my.Part", "width": 3}


def test_keys_that_default_to_null_take_a_target_and_options():
    overrides = ["agent.optimizer._target_=torch.optim.Adam", "+agent.optimizer.betas=[0.8,0.9]"]
    optimizer = compose_config(overrides).agent.optimizer
    assert optimizer == {"_target_": "torch.optim.Adam", "betas": [0.8, 0.9]}


def test_names_that_hydra_cannot_parse_need_no_quotes():
    data = compose_config([*TABLE, "data.site=subject#", "data.drop=[é,b#, c]"]).data
    assert (data["site"], data["drop"]) == ("subject#", ["é", "b#", "c"])


@pytest.mark.parametrize(
    "text",
    ["a/b-1.c", "a b, (c)", 'it\'s "x"', "${seed}", "\\${seed}", "a\\", "null", "1e3", "é=#"],
)
def test_a_printed_value_is_read_back_as_it_was(text):
    assert compose_config([literal("run_dir", text)]).run_dir == text


def test_own_yaml_files(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text(
        "# @package _global_\nrounds: 7\nmodel: {_target_: my.Net, hidden: [32]}\n"
    )
    (tmp_path / "main.yaml").write_text("defaults: [config, _self_]\nseed: 5\n")
    (tmp_path / "broken.yaml").write_text("seed: [1\n")

    config = compose_config(["+experiment=mine"], str(tmp_path))
    assert (config.rounds, config.model) == (7, {"_target_": "my.Net", "hidden": [32]})
    composer = Composer(str(tmp_path), "main")
    config = composer.check(composer.compose(["model=linear"]))
    assert (config.seed, config.model) == (5, {"_target_": "elmix.models.linear"})
    with pytest.raises(InputError, match=r"broken\.yaml"):
        Composer(str(tmp_path), "broken").compose([])


def test_saved_settings_stay_unless_they_are_set_again():
    composer = Composer()
    first = [*TABLE, "data.site=s", "seed=4", "agent.lr=0.3", "model._target_=my.Net", "model.w=2"]
    saved = compose_config(first)

    def resumed(*overrides):
        return composer.check(composer.compose(list(overrides)), saved.model_dump(mode="json"))

    assert resumed() == resumed(*first) == resumed("data=table") == saved
    assert resumed("data.path=moved.csv").data == saved.data | {"path": "moved.csv"}
    assert resumed("seed=0").seed == 0  # the default, but asked for
    assert resumed("model=mlp").model == Config().model
    assert resumed("experiment=paper").agent.local_steps == 1
