"""Finding a model's head, and mixing it by other weights than the body."""

import pytest
import torch
from support.parts import Awkward
from support.training import make, own, run
from torch import nn

from elmix.exchange.flat import FlatModels
from elmix.mixing.head import find_head
from elmix.runs.summary import read_summary, write_summary
from elmix.tasks.task import Task


def layers(*widths):
    return nn.Sequential(*map(nn.Linear, widths, widths[1:]))


@pytest.mark.parametrize(
    ("model", "classes", "local", "head"),
    [
        (layers(4, 8, 3), 3, [], ["1.weight", "1.bias"]),
        (layers(4, 8, 1), 2, [], ["1.weight", "1.bias"]),
        (Awkward(outputs=3), 3, [], ["head.weight", "head.bias"]),
        (layers(4, 3), 3, [], []),
        (layers(4, 8, 5), 3, [], []),
        (layers(4, 8, 8, 3), 3, ["2"], []),
    ],
    ids=["plain", "one logit", "named", "no body", "not the outputs", "local"],
)
def test_the_head_is_the_last_mixed_layer_if_it_gives_the_outputs(model, classes, local, head):
    flat = FlatModels([model], True, local=local)
    assert find_head(flat, Task("classification", (4,), classes)) == head


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
def test_body_and_head_follow_their_own_rows(exchange):
    training = make(data="digits", principal=own("PassesBodiesOn"), exchange=exchange)
    training.agents.train(2)
    models = list(training.models().values())
    before = [{name: p.clone() for name, p in model.named_parameters()} for model in models]
    training.mixing.mix(1)
    for number, model in enumerate(models):
        for name, parameter in model.named_parameters():
            assert torch.equal(parameter, before[number - name.startswith("1.")][name])


@pytest.mark.parametrize("model", ["mlp", "linear", "tabular"])
def test_the_summary_has_the_bodys_rows_if_there_is_a_body(model, tmp_path):
    training = make(data="digits", model=model, principal=own("PassesBodiesOn"), rounds=1)
    run(training)
    write_summary(tmp_path, training.finish())
    rows = torch.eye(6).roll(1, 0).tolist()
    assert read_summary(tmp_path).body_mixing == (rows if model == "mlp" else None)
