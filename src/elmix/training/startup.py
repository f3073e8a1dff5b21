"""Before the first round: agreeing on the run, and picking up what it has saved."""

import json
import logging
from pathlib import Path

from elmix.config.components import name_of
from elmix.core.text import listing, printable, quoted
from elmix.distributed.group import Group
from elmix.distributed.session import Session
from elmix.errors import InputError, Refused
from elmix.federation.agree import announce
from elmix.federation.masked import notices
from elmix.mixing.messages import DataChanges
from elmix.runs.checkpoints import Checkpoints
from elmix.runs.folder import has_old_settings
from elmix.runs.settings import differences, shared_settings
from elmix.training.identity import Identity, changes_since, unhashed
from elmix.training.job import Job, nothing_to_resume
from elmix.training.loop import Training

log = logging.getLogger(__name__)


def agree(job: Job, session: Session) -> Job:
    """The job with what the ranks decide together, once they are known to want the same run."""
    group, placement = session.group, session.placement
    saved = job.saved_config()
    resumes = any(group.all_gather(job.config.resume))
    saved_agents = group.all_gather(saved.agents if saved else None)
    if resumes and not job.in_sweep and not any(saved_agents):
        raise nothing_to_resume(job.run_dir)
    usual = group.size - job.config.dedicated_principal if placement else None
    agents = job.config.agents or next(filter(None, saved_agents), usual)
    job = job.with_settings(resume=resumes).with_agents(agents)
    if placement is not None:
        # So that `elmix train run_dir=... resume=true` starts as many ranks again.
        ranks = group.size if placement.one_machine else 1
        job = job.with_settings(launch=job.config.launch.model_copy(update={"nproc": ranks}))
    first = group.broadcast(shared_settings(job.config))
    job = _within_limit(job, first, group)
    _require_same(first, shared_settings(job.config), group)
    if name_of(job.config.data) == "table" and group.size > 1:
        _require_same_schema(job.config.data["schema"], group)
    return job


def require_same_settings(settings: dict[str, str], group: Group) -> None:
    _require_same(group.broadcast(settings), settings, group)


def _require_same(first: dict[str, str], settings: dict[str, str], group: Group) -> None:
    for key, theirs, ours in differences(first, settings):
        raise Refused(
            f"{key} is {theirs} on rank 0 but {ours} on rank {group.rank}: give every rank the"
            " same training settings"
        )


def _within_limit(job: Job, first: dict[str, str], group: Group) -> Job:
    """A site's ε and δ are the most that it accepts, and the run has rank 0's."""
    privacy = job.config.privacy
    if privacy.epsilon is None:
        return job
    asked = {key: json.loads(first.get(f"privacy.{key}", "null")) for key in ("epsilon", "delta")}
    for key, value in asked.items():
        if not (isinstance(value, int | float) and 0 < value <= getattr(privacy, key)):
            wish = "no differential privacy" if value is None else f"{key} {value}"
            raise Refused(
                f"privacy.{key}: the coordinator asks for {wish}, and rank {group.rank} allows at"
                f" most {getattr(privacy, key):g}. Give rank 0 that or less"
            )
    return job.with_settings(privacy=privacy.model_copy(update=asked))


def _require_same_schema(path: str | None, group: Group) -> None:
    """By content. Only rank 0's is sent, and a site that has another does not say what it is."""
    own = {}
    if path is not None:
        from elmix.tables.agreed.schema import Schema  # pandas is slow to import

        own = Schema.load(path).content
    first = group.broadcast(own)
    if not (changes := differences(first, own)):
        return
    if not (first and own):
        has, lacks = (0, group.rank) if first else (group.rank, 0)
        raise Refused(
            f"data.schema: rank {has} has one and rank {lacks} has none: give every rank the"
            " same schema"
        )
    for name, theirs, ours in changes:
        log.warning(
            "%s is %s on rank 0, and %s here", quoted(name), *map(printable, (theirs, ours))
        )
    known = [name for name, theirs, _ in changes if name in first]
    raise Refused(
        f"data.schema: ranks 0 and {group.rank} have different schemas, in"
        f" {listing(known) or 'a field that rank 0 lacks'}. Give every site the same one, and keep"
        " a site's own names and codes in its data.map"
    )


def say_if_plain(job: Job, group: Group) -> None:
    """Where a user may expect masks. It must come before the settings are saved again."""
    config = job.config
    if config.privacy.sums != "plain":
        return
    resumes = config.resume and job.saved_config() is not None
    is_old = resumes and has_old_settings(job.run_dir)
    if is_old or (config.agent.shared_steps and (resumes or group.size > 1)):
        cause = "this run began without masks" if resumes else "privacy.sums=plain"
        notices.info("rank %d: sums are not masked, because %s", group.rank, cause)


def restore(
    training: Training, checkpoints: Checkpoints, identity: Identity, run_dir: Path
) -> None:
    if (newest := checkpoints.newest()) is None:
        return
    private = training.sums.totals_only
    checkpoint = checkpoints.load(*newest, training.federation.layout, private)
    changes = changes_since(checkpoint.identity, identity.run)
    if private:
        for agent, state in checkpoint.agents.items():
            changes += changes_since(state["identity"], identity.sites[agent])
        told = announce(training.group, DataChanges(_without_hashes(changes)))
        changes = [change for each in told for change in each.changes]
    if changes:
        raise InputError(
            f"cannot resume {run_dir} with other data or another model: {_describe(changes)}."
            " Put back what the run had, or start a new run in another run_dir"
        )
    if training.config.rounds < checkpoint.round:
        raise InputError(
            f"rounds: the run has already done {checkpoint.round}, so give at least that many"
        )
    states = checkpoint.agents
    if len(states) < len(training.federation.sites):
        states = training.agent_states() | states
    training.restore(checkpoint.round, states, checkpoint.principal)
    log.info("resuming after round %d", checkpoint.round)


def restore_own(
    training: Training, checkpoints: Checkpoints, before: dict[str, str], identity: Identity
) -> None:
    """What `restore` is to a rank that returns, which does it alone."""
    if changes := changes_since(before, identity.all):
        raise InputError(
            f"cannot rejoin the run with other data: {_describe(changes)}. Put back what this rank"
            " had"
        )
    round, states = checkpoints.last_states(training.federation.layout.hosted(training.group.rank))
    if round:
        training.restore_agents(states)
    source = f"its checkpoint of round {round}" if round else "no checkpoint of its own"
    log.warning("rank %d asks to rejoin the run, with %s", training.group.rank, source)


def _without_hashes(changes: list[tuple[str, str, str]]) -> list[tuple[str, str, str]]:
    return [(what, unhashed(before), unhashed(now)) for what, before, now in changes]


def _describe(changes: list[tuple[str, str, str]], most: int = 5) -> str:
    """Counts and shapes first: scaling is shared, so one site's new rows change every hash."""
    visible, hidden = [], []
    for what, before, now in _without_hashes(changes):
        if "unset" in (before, now):
            visible.append(f"{what}: {'new' if before == 'unset' else 'gone'}")
        elif before != now:
            visible.append(f"{what}: was {before}, is now {now}")
        else:
            hidden.append(f"{what}: changed")
    more = f"; and {len(changes) - most} more" if len(changes) > most else ""
    return "; ".join((visible + hidden)[:most]) + more
