"""`init_from`: each site starts from its model in an earlier run."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from elmix.agents.hosted import Agents
from elmix.config.components import name_of
from elmix.config.tuning import tuning_of
from elmix.core.fingerprint import fingerprint
from elmix.core.text import listing
from elmix.data.federation import Federation
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.federation.sums import Sums
from elmix.mixing.messages import EarlierModels, Fingerprints
from elmix.mixing.round import Mixing
from elmix.models.tabular import Tabular
from elmix.models.tabular.features import count_inputs
from elmix.runs.model_files import find_models, frozen_parameters, read_header, read_state
from elmix.tasks.loss import adapt_to_site
from elmix.tasks.site_model import Blueprint

log = logging.getLogger(__name__)


class EarlierRun:
    """Each rank looks in its own folder, which need hold only its own sites' models."""

    def __init__(self, folder: str, weight: float, group: Group) -> None:
        """Collective."""
        self._folder, self._weight, self._group = folder, weight, group
        self._files: dict[str, Path] = {}
        try:
            _, self._files, header = find_models(Path(folder).expanduser())
            if header.model["_target_"].startswith("elmix.private."):
                raise InputError(
                    f"{folder} was fitted with --epsilon, and no run can go on from it"
                )
            blueprint = asdict(header.task.blueprint) if header.task.blueprint else None
            found = EarlierModels(header.model, header.encoding, blueprint, problem=None)
        except InputError as error:
            # A new site has no such folder, but a damaged model must not pass for none.
            if any(Path(folder).expanduser().rglob("*.safetensors")):
                raise InputError(f"init_from: {error}") from None
            found = EarlierModels(None, None, None, problem=str(error))
        everyone: list[EarlierModels] = group.all_gather(found)
        holders = [each for each in everyone if each.model]
        if not holders:
            raise InputError(f"init_from: {everyone[0].problem}")
        if any(each != holders[0] for each in holders):
            raise InputError("init_from: the ranks' folders hold models of different runs")
        self._model, self.encoding = holders[0].model or {}, holders[0].encoding
        headers = map(read_header, self._files.values())
        self.own_categories = {h.site: h.own_categories for h in headers if h.own_categories}
        self.blueprint = Blueprint(**holders[0].blueprint) if holders[0].blueprint else None

    def load_into(self, agents: Agents, mixing: Mixing, names: list[str]) -> None:
        """Collective. A site with no earlier model starts from the mean of the others'."""
        template = agents.flat.template
        frozen = frozen_parameters(template)  # which the hosted agents share
        before, found = fingerprint(*frozen.values()), set()
        for agent in agents.members:
            if path := self._files.get(agent.site.name):
                self._load(agent.model, read_state(path), path)
                if self._weight and isinstance(agent.model, Tabular):
                    agent.model.remember(self._weight)
                adapt_to_site(agent.model, agent.site.train)
                found.add(fingerprint(*frozen.values()))
        if frozen and not found and (path := next(iter(self._files.values()), None)):
            state = {key: value for key, value in read_state(path).items() if key in frozen}
            self._load(template, template.state_dict() | state, path)
        self._require_one_base(before, found or {fingerprint(*frozen.values())})
        loaded = self._group.all_gather(
            [agent.site.name in self._files for agent in agents.members]
        )
        old = torch.tensor([flag for part in loaded for flag in part])
        if not old.any():
            raise InputError(
                f"init_from: {self._folder} has no model for any of the sites {listing(names)}"
            )
        log.info("Sites start from their models in %s.", self._folder)
        if new := [name for name, flag in zip(names, old, strict=True) if not flag]:
            log.info("These have none there, and start from the others' mean: %s.", listing(new))
            mixing.mix_with(torch.eye(len(old)).where(old[:, None], old / old.sum()).double())

    def warnings(self, federation: Federation, sums: Sums) -> list[str]:
        """Collective."""
        found = []
        if self._has_same_rows(federation, sums):
            found.append(
                "These are the very rows that the models of init_from trained on. So no test row is"
                " fresh, and the errors and the gain flatter the models: leave out init_from."
            )
        if gone := [name for name in self._files if name and name not in federation.names]:
            found.append(
                f"These sites of init_from have no rows here, and so get no new model:"
                f" {listing(gone)}. Keep using their files in {self._folder}."
            )
        return found

    def _has_same_rows(self, federation: Federation, sums: Sums) -> bool:
        """No model file has a trace of any one row, so only the totals can be compared."""
        if (blueprint := self.blueprint) is None:
            return False
        parts = [rows for site in federation.sites for rows in (site.train, site.spare) if rows]
        own, _ = count_inputs(parts, len(blueprint.means), tuning_of(blueprint.version))
        count = own.new_tensor([sum(map(len, parts))])
        total = sums.total("input sums", torch.cat([own, count])[None])
        means = total.new_tensor(blueprint.means)
        is_alike = torch.allclose(total[:-1] / total[-1], means, rtol=0, atol=1e-5)
        return is_alike and round(total[-1].item()) == blueprint.rows

    def _load(self, model: torch.nn.Module, state: dict[str, Any], path: Path) -> None:
        try:
            model.load_state_dict(state)
        except RuntimeError as error:
            options = {key: value for key, value in self._model.items() if key[0] != "_"}
            raise InputError(
                f"init_from: {path} does not fit this model; that run had"
                f" model={name_of(self._model)} {options}: {' '.join(str(error).split())}"
            ) from None

    def _require_one_base(self, before: str, after: set[str]) -> None:
        """Collective. Frozen parameters are never mixed, so none may be left behind or lost."""
        own = {} if after == {before} else dict.fromkeys(after, "loaded")
        parts = self._group.all_gather(Fingerprints(own or {before: "as built"}))
        digests = {digest for part in parts for digest in part.known}
        if len(digests) > 1 and any("loaded" in part.known.values() for part in parts):
            raise InputError(
                "init_from: the sites would start with different frozen parameters. Freeze only"
                " what all sites of the earlier run had in common, and give every rank at least"
                f" one model of that run in {self._folder}"
            )
