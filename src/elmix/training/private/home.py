"""After the last sum: each site fits, tests and judges its own model. Nothing here is sent."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from elmix.agents.agent import Agent
from elmix.config.schema import AgentConfig, Config
from elmix.core.seeds import derive_seed
from elmix.core.text import quoted
from elmix.data.federation import Federation, Site
from elmix.distributed.group import Group
from elmix.evaluation.assessment import Assessment
from elmix.evaluation.evaluator import finite, mean
from elmix.evaluation.gain import against_alone
from elmix.evaluation.judging import judge_own
from elmix.evaluation.site_result import Rarity
from elmix.federation.sums import Sums
from elmix.mixing.messages import SiteOutcome
from elmix.private.common import Common
from elmix.private.home import fit_at_home
from elmix.private.outline import SiteRows
from elmix.runs.records import SiteSummary, Summary
from elmix.tasks.loss import Objective
from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.rows import TensorRows
from elmix.training.private.rows import OwnRows


@dataclass(frozen=True)
class _Tested:
    agent: Agent  # with the model that has not seen the test rows
    alone: nn.Module | None
    final: nn.Module


def fit_own_models(
    config: Config, federation: Federation, sites: list[OwnRows], common: Common, blank: Summary
) -> tuple[dict[str, nn.Module], Summary]:
    """The models of this rank's sites, and the `blank` summary with their results."""
    tested = [_fit(config, federation, site, common) for site in sites]
    agents, task = [each.agent for each in tested], federation.task
    federation = replace(federation, sites=[agent.site for agent in agents])
    size = sum(value.numel() for value in agents[0].model.state_dict().values())
    assessment = Assessment(federation, agents, size, Sums(Group()))
    baselines, outcomes = [against_alone(each.agent, each.alone) for each in tested], []
    for number, (agent, found) in enumerate(zip(agents, baselines, strict=True)):
        test, error = agent.site.test, None
        if isinstance(test, TensorRows) and len(test):
            outputs = task.outputs_of(agent.model, test.x)
            assessment.watch(number, outputs, test.y, None)
            _, errors, rows = agent.objective.sums(outputs, test.y, None, [len(test)])[0].tolist()
            (error,) = finite([errors / rows])
        outcomes.append(SiteOutcome(len(test), 0, error, None, found.alone, found.gain_error))
    results = assessment.results(outcomes, [Rarity()] * len(agents))
    outcomes = [result.outcome for result in results]
    by_site = {
        agent.site.name: SiteSummary(
            trust=None, train_rows=len(agent.site.train), rounds_left_out=0, side=None, **vars(own)
        )
        for agent, own in zip(agents, outcomes, strict=True)
    }
    compared = [b.comparison for a, b in zip(agents, baselines, strict=True) if len(a.site.test)]
    summary = replace(
        blank,
        sites=by_site,
        test=mean(own.test for own in outcomes),
        alone=mean(own.alone for own in outcomes),
        naive=mean(own.naive for own in outcomes),
        verdict=judge_own(compared, task.family.wording) if config.measure_alone else None,
        refitted=config.data["refit"] and bool(compared),
        warnings=blank.warnings + _of_time(config),
    )
    models = {each.agent.site.name: each.final for each in tested}
    return models, assessment.of_own_sites(summary, results)


def _fit(config: Config, federation: Federation, own: OwnRows, common: Common) -> _Tested:
    is_train, is_test = _sides(own, config.data["test_share"])
    train, test, outline = own.where(is_train), own.where(is_test), common.outline
    seed = derive_seed(config.seed, "home", own.name) % 2**31
    model = final = fit_at_home(outline, common, train, seed).eval()
    if config.data["refit"] and not is_train.all():
        final = fit_at_home(outline, common, own.rows, seed).eval()
    is_compared = config.measure_alone and is_test.any()
    alone = fit_at_home(outline, None, train, seed).eval() if is_compared else None
    site = Site(own.name, _rows(train), _rows(test), test_groups=test.groups)
    adapter = OutputAdapter.of_shapes(federation.task, (outline.outputs,), train.y, bare=True)
    agent = Agent(site, model, Objective(adapter, None), AgentConfig(), config.seed)
    return _Tested(agent, alone, final)


def _sides(own: OwnRows, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Which rows train and which test. A site that would have none to train on tests none."""
    is_test, is_train = own.is_test, ~own.is_test
    if own.times is not None and share and not np.isnan(own.times).all():
        is_test = own.times > np.nanquantile(own.times, 1 - share)
        is_train = ~is_test
        if (groups := own.rows.groups) is not None:
            is_train = ~torch.isin(groups, groups[torch.from_numpy(is_test)]).numpy()
    return (is_train, is_test) if is_train.any() else (~is_train, is_train)


def _rows(rows: SiteRows) -> TensorRows:
    return TensorRows(rows.x, rows.y)


def _of_time(config: Config) -> list[str]:
    if not (time := config.data["time"]):
        return []
    return [
        f"The test rows are each site's latest by {quoted(time)}, but the common model has learnt"
        " from them, because a cut in time would depend on other rows. That flatters the scores."
    ]
