"""A model for each site, from a target that takes `site`: heads may then differ in size."""

from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import nn

from elmix.config.schema import Config
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.data.federation import Federation
from elmix.errors import InputError, at_site
from elmix.exchange.alike import describe
from elmix.exchange.flat import matching
from elmix.models.building import build_model
from elmix.tasks.inference import materialise
from elmix.tasks.rows import spread_sample


def build_for_sites(
    config: Config, federation: Federation, device: torch.device
) -> list[nn.Module]:
    """The hosted sites' models. Outside `agent.local` they are alike, and share what is frozen."""
    _require_usable(config, federation)
    models: list[nn.Module] = []
    for site in federation.sites:
        with at_site(site.name):
            seed_everything(derive_seed(config.seed, "model"), device)
            model = build_model(config.model, site.sized(federation.task), site.name).to(device)
            materialise(model, spread_sample(site.train, 2).x)
            if models:
                model = _joined(model, models[0], federation.sites[0].name, config.agent.local)
        models.append(model)
    return models


def _require_usable(config: Config, federation: Federation) -> None:
    if federation.heldout is not None:
        raise InputError(
            "model: it takes `site`, so only a site can run its own model on held-out rows. Set"
            ' heldout_at=sites, and give the principal no rows of its own ("heldout" or'
            " data.heldout)"
        )
    if config.agent.shared_steps:
        raise InputError(
            "agent.shared_steps needs one model for all sites, and this one takes `site`: set it"
            " to 0"
        )


def _joined(model: nn.Module, first: nn.Module, site: str, patterns: Sequence[str]) -> nn.Module:
    """`model` with the frozen parameters of `first`, which is that of `site`."""
    local = matching(model, patterns) | matching(first, patterns)
    here, there = describe(model), describe(first)
    for name in there | here:
        if name not in local and here.get(name) != there.get(name):
            raise InputError(
                f'model: "{name}" is {here.get(name, "missing")} here and'
                f' {there.get(name, "missing")} at site "{site}". To keep it at its site, add'
                f" '{name.rpartition('.')[0] or name}' to agent.local"
            )
    shared = {}
    for name, parameter in model.named_parameters():
        if not parameter.requires_grad and name not in local:
            shared[id(parameter)] = first.get_parameter(name)
            if not torch.equal(parameter, shared[id(parameter)]):
                raise InputError(
                    f'model: the frozen parameter "{name}" has other values than at site "{site}".'
                    " Load the same ones at every site, or add it to agent.local"
                )
    return deepcopy(model, shared) if shared else model
