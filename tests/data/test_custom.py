import pytest
import torch
from support.training import make, own, run

import elmix

BCE = {"loss": {"_target_": "torch.nn.BCEWithLogitsLoss"}}


@pytest.mark.parametrize("principal", ["moments", "heldout"])
@pytest.mark.parametrize(
    ("data", "model", "agent", "metric", "bound"),
    [
        (own("sites"), "linear", {}, "mse", 0.03),
        (own("Items", form="pair", rows=200), "linear", {}, "mse", 0.01),
        (own("sites", form="triple"), own("TwoInputs"), {}, "mse", 0.03),
        (own("sites", form="dict"), own("TwoInputs"), {"lr": 0.5}, "error_rate", 0.15),
        (
            own("sites", form="scalar"),
            own("Squeezed"),
            {"loss": own("absolute_error")},
            "mse",
            0.05,
        ),
        (own("sites", form="scalar"), "linear", {"loss": own("absolute_error")}, "mse", 0.05),
        (
            own("sites", form="binary", task="classification"),
            own("Squeezed"),
            {**BCE, "lr": 0.5},
            "error_rate",
            0.15,
        ),
        (own("unequal"), own("Cast", dtype="bfloat16"), {}, "mse", 0.06),
        (own("unequal"), own("Cast", dtype="float16"), {}, "mse", 0.06),
        (own("unequal"), own("Cast", dtype="float64"), {}, "mse", 0.06),
        (own("unequal"), {"_target_": "torch.nn.LazyLinear", "out_features": 1}, {}, "mse", 0.06),
    ],
)
def test_users_data_and_models_train(principal, data, model, agent, metric, bound):
    training = make(data=data, model=model, agent=agent, principal=principal, agents=3, rounds=10)
    run(training)
    summary = training.finish()
    assert summary.metric == metric
    assert summary.test < bound
    assert summary.heldout_loss is not None


def test_the_users_residual_decides_the_mix():
    p = torch.tensor(run(make(agent={"residual": own("constant_residual")}))[-1].mixing)
    torch.testing.assert_close(p.double(), elmix.kernel_weights(range(6)), atol=1e-6, rtol=0)


def test_rows_sent_to_the_principal_are_counted():
    assert "24 held-out rows were split off" in make(data=own("sites")).federation.notes[-1]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (own("sites", form="text"), "numeric target"),
        (own("sites", task="ranking"), "data.task"),
        (own("unequal", sizes=[0, 0]), "no rows to train on"),
        (own("Items", form="pair", rows=4), "4 rows cannot be dealt among 6"),
        ({"_target_": "os.getpid"}, "expected a Dataset"),
    ],
)
def test_bad_data_names_its_cause(data, cause):
    with pytest.raises(elmix.InputError, match=cause):
        make(data=data)
