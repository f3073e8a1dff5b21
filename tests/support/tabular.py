"""`model=tabular` at one site, without the loop around it."""

import torch

from elmix.agents.recipe import adamw
from elmix.config.components import choose
from elmix.data.federation import Federation, Site
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.federation.sums import Sums
from elmix.models.building import build_model, with_blueprint
from elmix.tasks.loss import adapt_to_site, own_loss
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Task


def rows_of(curve, count=200, inputs=2, noise=0.0, seed=0):
    """`curve` takes the inputs one by one, and gives numbers or classes."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(count, inputs, generator=generator)
    y = curve(*x.T)
    if y.is_floating_point():
        y = (y + noise * torch.randn(count, generator=generator))[:, None]
    return TensorRows(x, y, torch.arange(count) % 4)


def model_for(rows, alone=False, **options):
    kind, outputs = ("regression", 1) if rows.y.is_floating_point() else ("classification", 2)
    spec, task = choose("model", "tabular", **options), Task(kind, rows.x.shape[1:], outputs)
    federation = Federation(["a"], Layout((1,)), [Site("a", rows, rows)], task)
    task = with_blueprint(spec, federation, Sums(Group()), [len(rows)], alone)
    torch.manual_seed(0)
    model = build_model(spec, task)
    adapt_to_site(model, rows)
    return model


def trained(rows, model=None, only="", steps=60):
    """Trains the parameters whose names start with `only`."""
    model = model or model_for(rows, width=8)
    optimizer = adamw([p for name, p in model.named_parameters() if name.startswith(only)], 0.04)
    for _ in range(steps):
        model.zero_grad()
        own_loss(model, rows).backward()
        optimizer.step()
    return model


def gradients(model, rows, seed=0):
    """Of the objective, by name."""
    torch.manual_seed(seed)
    names, parameters = zip(*model.named_parameters(), strict=True)
    found = torch.autograd.grad(own_loss(model, rows), parameters, materialize_grads=True)
    return dict(zip(names, found, strict=True))
