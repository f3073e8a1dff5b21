"""`leave_site_out`: the common model is trained again without each site, and scored there.

This is internal-external cross-validation (Royston, Parmar and Sylvester, 2004). It comes after the
run's own models are final, and touches none of them. A rank whose sites are all left out takes part
as a dedicated principal does: it adds zeros to each sum, and follows the common model.
"""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from torch import nn

from elmix.agents.hosted import TrainingRows
from elmix.algorithms.alone import NO_ROWS
from elmix.algorithms.base import Algorithm, Round
from elmix.algorithms.choice import choose_algorithm
from elmix.algorithms.faults import spoilers
from elmix.algorithms.shared import SharedSteps
from elmix.core.messages import message
from elmix.core.seeds import derive_seed
from elmix.core.text import listing
from elmix.data.federation import Federation, Side
from elmix.distributed.layout import Layout
from elmix.errors import Diverged, InputError
from elmix.evaluation.left_out import score_left_out, told
from elmix.evaluation.selection import Selection
from elmix.evaluation.site_result import is_known
from elmix.federation.agree import announce
from elmix.federation.cover import require_other_sites
from elmix.federation.masked import Unprotected
from elmix.models.building import build_model
from elmix.runs.records import LeaveSiteOut, LeftOutSite, Summary
from elmix.runs.scores import DISTRUSTED_BELOW
from elmix.training.common_model import CommonModel

log = logging.getLogger(__name__)

MOST_FOLDS = 10  # each costs about as much as the run's own rounds

_AGAIN = "To do so, start all sites again with resume=true."


@message
class SiteFolds:
    """Which sites are left out together, and which are faulty and train in no fold."""

    folds: list[list[int]]
    faulty: list[int]


class _Paused(Exception):
    """On every rank, because one was asked to stop."""


def require_sites_to_leave_out(run: Algorithm) -> None:
    """On every rank, before the run's own training. Nothing is sent."""
    federation, config = run.federation, run.config
    if not (isinstance(run, SharedSteps) and run.sums.totals_only):
        raise InputError(
            "leave_site_out: this run has no common model for a site that never trained. Use"
            " `elmix fit` with its own principal, agent.shared_steps and privacy.principal_sees"
        )
    if run.mixing.validation.has_rows:
        raise InputError(
            "leave_site_out: rank 0's held-out rows would give a site that is left out a say. Leave"
            " out data.heldout, and set heldout_at=sites"
        )
    encoding = federation.encoding
    is_dealt = federation.one_table and not (encoding and encoding["site_column"])
    if encoding is None or is_dealt or len(federation.names) < 2:
        raise InputError(
            "leave_site_out: it needs a table of at least two sites. Name their column with --site,"
            " or give a file for each"
        )
    if config.privacy.strict or not federation.one_table:  # every site has read that
        for fold in deal_sites(run.agents.sizes).folds:
            layout = _without(federation, fold).layout
            require_other_sites(run.sums, layout, when="with a site left out (leave_site_out) ")


def deal_sites(sizes: Sequence[int], faulty: Collection[int] = ()) -> SiteFolds:
    """In the order of their size, so that each fold leaves about as many rows to train on."""
    sound = sorted(set(range(len(sizes))) - set(faulty), key=lambda site: (-sizes[site], site))
    folds = [sorted(sound[start::MOST_FOLDS]) for start in range(min(len(sound), MOST_FOLDS))]
    for fold in folds[-1:]:  # no fold's model has seen them, so they need none of their own
        fold += faulty
    return SiteFolds(sorted(folds), sorted(faulty))


def leave_sites_out(
    run: Algorithm, summary: Summary | None, own: Summary | None, pause: Callable[[], bool]
) -> tuple[Summary | None, Summary | None]:
    """Collective: rank 0's `summary` and this rank's `own`, each with its sites' results."""
    if run.group.absent:
        warnings = [f"No site was left out in turn, because one was absent at the end. {_AGAIN}"]
        return _with(summary, None, warnings), _with(own, None, warnings)
    plan = run.group.broadcast(summary and _plan(summary))
    exposed = len(run.sums.exposed)
    federation, sent = run.federation, []
    if run.config.data.get("test"):  # which may be the same rows for all sites
        sites = [replace(site, test=NO_ROWS) for site in federation.sites]
        federation = replace(federation, sites=sites)
    results, warnings = _score_folds(run, federation, plan, pause)
    warnings = [*list(run.sums.exposed.values())[exposed:], *warnings]

    has_secrets = not (run.group.is_principal or is_known(federation))
    for site, rarity in zip(federation.sites, run.evaluator.rarities, strict=True):
        result = results.get(site.name)
        sent.append(told(result, site, federation.task, rarity) if has_secrets else result)
    gathered = zip(federation.names, run.mixing.sites.gather(sent, None), strict=False)

    def record(sites: dict[str, LeftOutSite]) -> LeaveSiteOut | None:
        folds = [[federation.names[site] for site in fold] for fold in plan.folds]
        faulty = [federation.names[site] for site in plan.faulty]
        return LeaveSiteOut(federation.task.metric, sites, folds, faulty) if sites else None

    of_all = record({name: result for name, result in gathered if result})
    of_own = record(
        {site.name: results[site.name] for site in federation.sites if site.name in results}
    )
    return _with(summary, of_all, warnings), _with(own, of_own, warnings)


def _plan(summary: Summary) -> SiteFolds:
    sites = summary.sites.values()
    trust = [1.0 if site.trust is None else site.trust for site in sites]
    faulty = [n for n, each in enumerate(trust) if each < DISTRUSTED_BELOW]
    return deal_sites([site.train_rows for site in sites], faulty)


def _with(
    summary: Summary | None, results: LeaveSiteOut | None, warnings: list[str]
) -> Summary | None:
    return summary and replace(
        summary, leave_site_out=results, warnings=warnings + summary.warnings
    )


def _score_folds(
    run: Algorithm, federation: Federation, plan: SiteFolds, pause: Callable[[], bool]
) -> tuple[dict[str, LeftOutSite], list[str]]:
    """Collective: the hosted sites' results, and why any sites have none."""
    names, results = federation.names, dict[str, LeftOutSite]()
    if len(plan.folds) < 2:
        return {}, ["No site was left out in turn, because fewer than two are sound."]
    whole = replace(
        federation,
        sites=[replace(s.on_all_rows(), test=NO_ROWS, test_groups=None) for s in federation.sites],
    )
    parts = announce(run.group, TrainingRows([len(site.train) for site in whole.sites], []))
    sizes = [size for part in parts for size in part.rows]
    failed: dict[str, list[str]] = {}
    for number, fold in enumerate(plan.folds, 1):
        left, out = [names[site] for site in fold], {*fold, *plan.faulty}
        log.info("training without %s (%d of %d)", listing(left, 3), number, len(plan.folds))
        rest = _sized(_without(whole, out), [n for site, n in enumerate(sizes) if site not in out])
        try:
            model = _common_model(
                run, rest, derive_seed(run.config.seed, "left out", number), pause
            )
        except Unprotected as error:  # on every rank, before any of it was sent
            failed.setdefault(f"masks could not hide the others: {error.reason}", []).extend(left)
        except Diverged:
            failed.setdefault("the others' training diverged", []).extend(left)
        except _Paused:
            return results, [f"A stop was asked for before each site had been left out. {_AGAIN}"]
        else:
            hosted = (site for site in federation.sites if site.name in left)
            results |= {site.name: score_left_out(model, site, federation) for site in hosted}
    faulty = listing(names[site] for site in plan.faulty)
    also = f" The principal distrusted {faulty}, which no fold trains on." if faulty else ""
    return results, [
        f"There is no model without {listing(sites)}, because {why}.{also}"
        for why, sites in failed.items()
    ]


def _without(federation: Federation, out: Collection[int]) -> Federation:
    """The other sites, each on the rank that it had."""
    kept = [site for site in range(len(federation.names)) if site not in out]
    names, side = [federation.names[site] for site in kept], federation.side
    spans = map(federation.layout.hosted, range(len(federation.layout.counts)))
    return Federation(
        names,
        Layout(tuple(sum(site not in out for site in span) for span in spans)),
        [site for site in federation.sites if site.name in names],
        federation.task,
        side=side and Side(side.columns, side.values[kept]),
        one_table=federation.one_table,
    )


def _sized(federation: Federation, sizes: list[int]) -> Federation:
    """The blueprint's knots stay: its sums, made again without a site, would give that site's."""
    if (blueprint := federation.task.blueprint) is None:
        return federation
    cover = sum(sizes) - max(sizes) if len(sizes) > 2 else None
    blueprint = replace(blueprint, rows=sum(sizes), cover=cover)
    return replace(federation, task=replace(federation.task, blueprint=blueprint))


def _common_model(
    run: Algorithm, federation: Federation, seed: int, pause: Callable[[], bool]
) -> nn.Module:
    """Collective. With a `seed` of its own, it has other batches and parameters than any before."""
    config = run.config.model_copy(update={"seed": seed})
    _, principal = choose_algorithm(config, run.sums)
    principal.uses_side = False  # the run has already said if there is none
    algorithm = SharedSteps(config, federation, run.sums, principal)
    if algorithm.takes_all_rows and not federation.one_table:
        # Some parameters start at zero, whatever the seed.
        run.sums.cannot_hide(
            "with a site left out (leave_site_out) each step takes all the others' rows, so the"
            " first sums with and without a site would give its share",
            "Bring more rows or sites",
        )
    algorithm.start()
    selection, common = Selection(config, *algorithm.parts), CommonModel(algorithm.agents, None)
    for number in range(1, config.rounds + 1):
        round = Round(number, faults=spoilers(algorithm.agents, config, number))
        result = algorithm.round(round, pause)
        if result.pause:
            raise _Paused
        is_judged = selection.chooses and (selection.is_due(number) or result.settled)
        exhausted = is_judged and selection.evaluate(number, result.decision)[1]
        if not config.stop.keep_best or (is_judged and not selection.prefers_earlier):
            common.keep(algorithm.common_model())
        if exhausted or result.settled:
            break
    if (state := common.state()) is None:
        raise Diverged("no round gave a common model")
    model = build_model(config.model, algorithm.agents.task)
    model.load_state_dict(state)
    return model
