"""A model from its settings, sized for its task."""

from math import prod

from torch import nn

from elmix.config.components import Spec, build
from elmix.errors import InputError
from elmix.tasks.task import Task


def build_model(spec: Spec, task: Task) -> nn.Module:
    shape = task.input_shape
    model = build("model", spec, input_shape=shape, inputs=prod(shape), outputs=task.outputs)
    if not isinstance(model, nn.Module):
        raise InputError(f"model: {spec['_target_']} did not give an nn.Module")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("model: it has no parameter to train")
    return model
