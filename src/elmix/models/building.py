"""A model from its settings, sized for its task."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

from torch import nn

from elmix.config.components import Spec, build, is_built_in, name_of, takes_site
from elmix.data.federation import Site
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.models.knots import choose_knots, count_inputs
from elmix.tasks.task import Task


def build_model(spec: Spec, task: Task, site: str | None = None) -> nn.Module:
    shape = task.input_shape
    sizes = {"input_shape": shape, "inputs": prod(shape), "outputs": task.outputs}
    sizes |= {"site": site} if takes_site(spec) else {}
    model = build("model", spec, **sizes, **({"task": task} if is_built_in(spec) else {}))
    if not isinstance(model, nn.Module):
        raise InputError(f"model: {spec['_target_']} did not give an nn.Module")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("model: it has no parameter to train")
    return model


def survey(spec: Spec, task: Task, sites: Sequence[Site], group: Group, alone: bool) -> Task:
    """Collective: the task with what the model must know of all sites' inputs, if anything."""
    if name_of(spec) != "tabular":
        return task
    known = task.survey
    if known is None:
        counts = group.gather(count_inputs([site.train for site in sites], prod(task.input_shape)))
        known = group.scatter_from(lambda: [choose_knots(counts)] * group.size)
    return replace(task, survey=known | {"alone": alone})
