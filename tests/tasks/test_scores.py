"""Each score is checked against the same figure worked out by hand from the trained model."""

import logging

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import roc_auc_score
from support import task_parts
from support.commands import train
from support.task_parts import Net, part
from support.training import make, run

import elmix
from elmix.config.components import build_function
from elmix.core.serialization import pack, unpack
from elmix.report.outcome import read_outcome
from elmix.tasks.metrics import auc


def loss(name, **options):
    return {"_target_": f"torch.nn.{name}", **options}


def signs(out, y):
    return (out.reshape(y.shape) > 0) != (y > 0)


def last(out, y):
    return out.argmax(-1) != y


def first(out, y):
    return out.argmax(1) != y


BCE, ONE = loss("BCEWithLogitsLoss"), part("Net", gives="row", width=1)
ROW, FIRST, LAST = (part("Net", gives=gives) for gives in ("row", "first", "last"))
# data, model, agent.loss, which labels are wrong
CASES = {
    "float binary": ({"target": "float"}, ONE, BCE, signs),
    "signs": ({"target": "signs"}, ONE, part("margin"), signs),
    "multi-label": ({"target": "multi"}, ROW, None, signs),
    "multi-label with gaps": ({"target": "multi", "gap": -100}, ROW, None, signs),
    "focal": ({"target": "multi_float"}, ROW, part("focal"), signs),
    "dict": ({"target": "multi_float"}, ROW | {"wrapped": True}, part("penalised"), signs),
    "mask": ({"target": "mask"}, FIRST | {"width": 1}, BCE, signs),
    "dice": ({"target": "multi_float"}, ROW, part("dice"), signs),
    "softmax": ({"target": "float_classes"}, part("Net", gives="softmax"), part("log_loss"), last),
    "second of a tuple": (
        {"target": "float_classes"},
        part("Net", gives="second"),
        part("loss_of_item", item=1),
        lambda out, y: last(out[1], y),
    ),
    "sigmoid": (
        {"target": "multi"},
        part("Net", gives="sigmoid"),
        loss("BCELoss"),
        lambda out, y: signs(out - 0.5, y),
    ),
    "one-hot": (
        {"target": "one_hot"},
        ROW,
        loss("CrossEntropyLoss"),
        lambda out, y: last(out, y.argmax(1)),
    ),
    "float classes": ({"target": "float_classes"}, ROW, part("long_loss"), last),
    "first": ({"target": "places", "gap": -100}, FIRST, None, first),
    "last": ({"target": "places", "gap": -100}, LAST, None, last),
    "255": ({"target": "places", "gap": 255}, LAST, part("last_loss", ignore_index=255), last),
    "square, by the loss": (
        {"target": "places", "places": 3},
        part("Net", gives="scaled"),
        part("last_loss"),
        last,
    ),
    "square, by the layer": ({"target": "places", "places": 3}, FIRST, None, first),
}


def training_on(data, model, agent=None, **settings):
    settings = {"agents": 3, "rounds": 4, "principal": "heldout", **settings}
    data = data if "_target_" in data else part("rows", **data)
    return make(data=data, model=model, agent={"lr": 1.0, **(agent or {})}, **settings)


def finished(*args, **settings):
    training = training_on(*args, **settings)
    run(training)
    return training, training.finish()


def heldout_of(training):
    """Each site's model, with its held-out rows."""
    held = training.federation.heldout
    for number, site in enumerate(training.federation.sites):
        yield training.models()[site.name], site.heldout or held.rows.take(held.sites == number)


@pytest.mark.parametrize("at", ["principal", "sites"])
@pytest.mark.parametrize("case", CASES)
def test_scores_follow_the_task(case, at):
    data, model, spec, wrong = CASES[case]
    training, summary = finished(data, model, {"loss": spec}, heldout_at=at)
    assert summary.metric == "error_rate"
    for site in training.federation.sites:
        out, y = training.models()[site.name](site.test.x), site.test.y
        errors = wrong(out["logits"] if case == "dict" else out, y)
        errors = errors[y != data["gap"]] if "gap" in data else errors
        assert summary.sites[site.name].test == pytest.approx(errors.float().mean().item())
    assert summary.test < 0.15 < summary.naive
    found, sites = summary.scores.classification, summary.sites.values()
    labels = sum(site.test_labels for site in sites)
    mistakes = sum(site.test * site.test_labels for site in sites)
    confusion = torch.tensor(found.confusion)
    assert (confusion.sum(), confusion.trace()) == (labels, round(labels - mistakes))
    assert found.auc > 0.9
    if spec and case not in ("sigmoid", "mask", "float binary"):
        function = build_function("loss", spec)
        losses = [function(net(rows.x), rows.y).mean() for net, rows in heldout_of(training)]
        assert summary.heldout_loss == pytest.approx(sum(losses).item() / 3, rel=1e-4)


@pytest.mark.parametrize("vectorize", [True, False])
def test_the_usual_loss_is_torchs_mean_over_the_labelled_positions(vectorize):
    agent = {"vectorize": vectorize, "local_steps": 1, "batch_size": None}
    training = training_on({"target": "places", "gap": -100}, FIRST, agent, rounds=1)
    site, model = training.federation.sites[0], training.models()["0"]
    expected = F.cross_entropy(model(site.train.x), site.train.y).item()
    (record,) = run(training)
    assert record.train_loss[0] == pytest.approx(expected, rel=1e-5)
    expected = F.cross_entropy(model(site.test.x), site.test.y).item()
    assert record.evaluation.test_loss[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("at", ["principal", "sites"])
@pytest.mark.parametrize("case", ["focal", "last"])
def test_the_principal_finds_wrong_labels(case, at):
    data, model, spec, _ = CASES[case]
    corrupt = {"sites": ["1"], "labels": True}
    settings = {"agents": 5, "rounds": 8, "corrupt": corrupt, "heldout_at": at}
    _, summary = finished(data | {"count": 600}, model, {"loss": spec}, **settings)
    assert [name for name, site in summary.sites.items() if site.trust < 0.5] == ["1"]


@pytest.mark.parametrize(
    ("data", "spec"),
    [
        ({"target": "float"}, None),
        ({"target": "float"}, loss("HuberLoss")),
        ({"target": "float", "task": "regression"}, BCE),
        ({"target": "counts"}, part("float_loss", name="mse_loss")),
    ],
)
def test_a_loss_for_numbers_gets_squared_error(data, spec):
    training, summary = finished(data, ONE, {"loss": spec, "lr": 0.1})
    test = training.federation.sites[0].test
    expected = (training.models()["0"](test.x).flatten() - test.y).square().mean().item()
    assert (summary.metric, summary.sites["0"].test) == ("mse", pytest.approx(expected, 1e-5))


@pytest.mark.parametrize(
    ("data", "model", "key", "value"),
    [
        ({"target": "places", "places": 3}, part("Net", gives="scaled"), "class_axis", "last"),
        ({"target": "places", "gap": 255}, FIRST, "ignore_index", 255),
        ({"target": "places", "gap": -1}, FIRST, "ignore_index", -1),
        (part("tokens"), part("Causal", style="none"), "next_token", True),
    ],
)
def test_a_doubt_stops_the_run_and_names_the_key_that_settles_it(data, model, key, value):
    with pytest.raises(elmix.InputError, match=f"outputs.{key}"):
        training_on(data, model)
    assert finished(data, model, outputs={key: value})[1].test < 0.15


@pytest.mark.parametrize(
    ("model", "spec", "settings"),
    [
        ({}, None, {}),
        ({}, part("its_own"), {"exchange": "sharded"}),
        ({}, part("next_token_loss"), {"exchange": "sharded"}),
        ({"style": "tuple"}, "model", {"heldout_at": "sites"}),
        ({"style": "bare"}, None, {"principal": "moments"}),
        ({"words": 5000}, None, {"heldout_at": "sites", "rounds": 2}),
    ],
)
def test_a_causal_model_is_scored_on_the_next_token(model, spec, settings, caplog):
    with caplog.at_level(logging.INFO, "elmix"):
        training, summary = finished(
            part("tokens"), part("Causal", **model), {"loss": spec, "batch_size": 4}, **settings
        )
    assert "last axis, each position predicting the next label" in caplog.text
    losses = [task_parts.next_token_loss(net(rows.x), rows.y) for net, rows in heldout_of(training)]
    assert summary.heldout_loss == pytest.approx(sum(losses).item() / 3, rel=1e-4)
    assert summary.test == 0
    assert summary.scores.classification.accuracy == 1


@pytest.mark.parametrize("settings", [{"exchange": "sharded"}, {"heldout_at": "sites"}])
def test_a_model_that_must_have_its_labels_trains_on_its_own_loss(settings):
    training, summary = finished({"target": "places", "gap": -100}, part("Doubled"), **settings)
    losses = [net(rows.x, rows.y)[1] for net, rows in heldout_of(training)]
    assert summary.heldout_loss == pytest.approx(sum(losses).item() / 3, rel=1e-4)
    assert summary.test < 0.15


@pytest.mark.parametrize("spec", [None, "model"])
def test_the_usual_loss_stays_where_it_suits_unless_the_models_is_asked_for(spec, caplog):
    training, summary = finished({"target": "places"}, part("Smoothed"), {"loss": spec}, rounds=1)
    losses = [
        F.cross_entropy(net(rows.x)[0], rows.y, label_smoothing=0.3 if spec else 0)
        for net, rows in heldout_of(training)
    ]
    assert summary.heldout_loss == pytest.approx(sum(losses).item() / 3, rel=1e-4)
    assert ("agent.loss=model chooses" in caplog.text) == (spec is None)


def test_a_model_with_no_loss_of_its_own_is_refused():
    with pytest.raises(elmix.InputError, match="must take the targets as `labels`"):
        training_on({"target": "multi"}, ROW, {"loss": "model"})


@pytest.mark.parametrize("at", ["principal", "sites"])
def test_evaluation_keeps_to_a_few_batches(at, monkeypatch):
    sizes, forward = set(), Net.forward
    monkeypatch.setattr(Net, "forward", lambda net, x: sizes.add(len(x)) or forward(net, x))
    agent = {"batch_size": 2, "metric": "auc"}
    finished({"target": "multi", "count": 600}, ROW, agent, rounds=1, heldout_at=at)
    assert max(sizes) == 8


def test_auc_is_scikit_learns():
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(200, 3, generator=generator).round(decimals=1)
    y = (logits + torch.randn(200, 3, generator=generator)).argmax(1)
    expected = roc_auc_score(y, logits.double().softmax(1), multi_class="ovr")
    assert auc(logits, y) == pytest.approx(expected, abs=1e-3)
    two = F.pad(logits[:, :1], (1, 0))
    assert auc(two, (y == 0).long()) == pytest.approx(roc_auc_score(y == 0, logits[:, 0]))
    assert torch.tensor(auc(two, y * 0)).isnan()


@pytest.mark.parametrize(
    ("metric", "function", "higher"),
    [
        ("auc", lambda out, y: roc_auc_score(y, out), True),
        (part("accuracy"), task_parts.accuracy, True),
        (part("misses"), task_parts.misses, False),
    ],
)
def test_a_metric_replaces_the_error_and_its_baselines(metric, function, higher):
    agent = {"metric": metric, "lr": 0.02}
    training, summary = finished({"target": "multi"}, ROW, agent, measure_alone=True)
    test = training.federation.sites[0].test
    expected = float(function(training.models()["0"](test.x).detach(), test.y))
    assert summary.sites["0"].test == pytest.approx(expected)
    assert (summary.higher_is_better, summary.alone, summary.naive) == (higher, None, None)


def test_a_metric_that_cannot_be_used_says_why():
    with pytest.raises(elmix.InputError, match=r"agent\.metric_direction"):
        training_on({"target": "multi"}, ROW, {"metric": part("constant")})
    with pytest.raises(elmix.InputError, match="auc needs classes"):
        make(agent={"metric": "auc"})


def test_a_saved_run_reports_and_predicts_by_its_reading(tmp_path):
    settings = (
        "agents=3 rounds=2 agent.lr=0.02 agent.metric=auc data._target_=support.task_parts.rows"
        " +data.target=multi_float model._target_=support.task_parts.Net +model.gives=row"
        " agent.loss._target_=torch.nn.BCEWithLogitsLoss"
    )
    train(*settings.split(), f"run_dir={tmp_path}")
    outcome = read_outcome(tmp_path)
    assert outcome.ranked[0][1] == min(outcome.errors.values()) < max(outcome.errors.values())
    assert "The test AUC is" in (tmp_path / "report.html").read_text()
    assert outcome.summary.verdict is None
    (tmp_path / "summary.json").unlink()
    unfinished = read_outcome(tmp_path)
    assert (unfinished.metric, unfinished.higher_is_better) == ("score", True)
    x, trained = task_parts.rows("multi").tensors[0], elmix.load(tmp_path, trust=True)
    table, chances = trained.predict(x, site="0"), trained.model("0")(x).sigmoid().detach()
    assert table.filter(like="probability").to_numpy() == pytest.approx(chances.numpy(), abs=1e-6)
    assert (table.filter(like="prediction").to_numpy() == (chances > 0.5).numpy()).all()


def test_a_risen_heldout_loss_is_named_even_after_resuming():
    def begun(rounds, **stop):
        data = part("rows", target="multi", count=90)
        corrupt = {"sites": ["0", "1", "2"], "updates": "reversed", "scale": 3, "from_round": 3}
        settings = {"log": {"every": 1}, "corrupt": corrupt, "rounds": rounds, "stop": stop}
        return training_on(data, ROW, {"lr": 0.3}, principal="fedavg", **settings)

    run(good := begun(2))
    resumed = begun(3)
    resumed.restore(2, *unpack(pack((good.agent_states(), good.principal_state()))))
    run(resumed), run(kept := begun(3, keep_best=True))
    (warning,) = resumed.finish().warnings
    assert "in round 2," in warning and "stop.keep_best" in warning
    assert good.finish().warnings == kept.finish().warnings == []
