"""A model from its settings, sized for its task."""

from dataclasses import replace
from math import prod

from torch import nn

from elmix.config.components import Spec, build, is_built_in, locate, options_of, takes_site
from elmix.data.federation import Federation
from elmix.errors import InputError
from elmix.federation.sums import Sums
from elmix.models.tabular.forecast import with_period
from elmix.tasks.site_model import SiteModel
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


def with_blueprint(
    spec: Spec, federation: Federation, sums: Sums, sizes: list[int], alone: bool
) -> Task:
    """Collective. A task that has a blueprint, as from an earlier run, keeps it."""
    task, sites = federation.task, federation.sites
    kind = locate("model", spec) if is_built_in(spec) else None
    if not (isinstance(kind, type) and issubclass(kind, SiteModel)):
        return task
    rows, inputs = [site.train for site in sites], prod(task.input_shape)
    spare = [site.spare for site in sites if site.spare] if federation.refits else None
    blueprint = task.blueprint or kind.blueprint(
        options_of("model", spec), rows, inputs, sums, sizes, spare
    )
    # An earlier run's period grows with the new rows. A site that trains alone notes its own.
    if task.blueprint is None or (blueprint.period and federation.times and not alone):
        times = blueprint.times or federation.times
        blueprint = with_period(blueprint, times, (rows, spare or []), sums)
    return replace(task, blueprint=replace(blueprint, alone=alone))
