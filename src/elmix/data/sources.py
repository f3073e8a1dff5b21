"""From the `data` settings to a `Federation`."""

import logging
from dataclasses import replace
from typing import Any

from elmix.config.components import build, is_built_in, takes_site
from elmix.config.schema import DEFAULT_AGENTS, Config
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.core.text import WARNING
from elmix.data.custom import custom
from elmix.data.federation import DataContext, Federation, OwnCategories
from elmix.data.folds import with_folds
from elmix.distributed.group import Group
from elmix.families.survival.timeline import Timeline
from elmix.federation.sums import Sums
from elmix.tables.read.in_memory import GivenTables

log = logging.getLogger(__name__)


def load_federation(
    config: Config,
    sums: Sums,
    encoding: dict[str, Any] | None = None,
    tables: GivenTables | None = None,
    own_categories: dict[str, OwnCategories] | None = None,
) -> Federation:
    """Collective. Logs what was understood. A table keeps an earlier run's `encoding`."""
    group = sums.group
    own_models = _has_own_models(config, group)
    context = DataContext(
        sums,
        config.seed,
        config.agents or DEFAULT_AGENTS,
        heldout_at_sites=config.rows_stay or own_models,
        dedicated_principal=config.dedicated_principal,
        encoding=encoding,
        own_categories=own_categories or {},
        folds=config.folds,
        auto_rules=config.data_rules == "auto",
        may_refit=bool(config.data_rules == "auto" and config.folds and config.agent.shared_steps),
        own_models=own_models,
        ignore_index=config.outputs.ignore_index,
        tables=tables or GivenTables(),
    )
    if is_built_in(config.data):
        federation = build("data", config.data, context=context)
    else:
        federation = custom(config.data, context)
    if saved := federation.encoding and federation.encoding["target"].get("timeline"):
        timeline = Timeline(**saved)  # a model has an output for each interval, and no scale
        task = replace(federation.task, outputs=len(timeline.ends), target_scale=None)
        federation = replace(federation, task=replace(task, timeline=timeline))
    if context.folds:
        federation = with_folds(federation, context)
    for note in federation.notes if group.is_principal else []:
        warning = note.removeprefix(WARNING)
        log.log(logging.INFO if warning == note else logging.WARNING, "%s", warning)
    if not (group.is_principal or federation.sites):
        log.warning("rank %d hosts no site: its sites have no usable rows", group.rank)
    return federation


def _has_own_models(config: Config, group: Group) -> bool:
    """Models whose local layers may differ in size, and which rank 0 therefore cannot judge."""
    if not config.agent.local:
        return False
    seed_everything(derive_seed(config.seed, "model"), group.compute_device)  # a module may draw
    return takes_site(config.model)
