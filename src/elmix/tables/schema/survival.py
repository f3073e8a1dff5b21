"""A time to an event: what the sites agree on, and how a table gives away that it has one."""

import re
from dataclasses import replace

import numpy as np

from elmix.core.text import WARNING, counted, quoted
from elmix.errors import InputError
from elmix.families.survival.timeline import FEWEST_EVENTS, GRID, choose_timeline, count_times
from elmix.federation.agree import hand_out
from elmix.tables.events import CODINGS, NO, ONE, TWO, YES, ZERO, Event
from elmix.tables.features import Feature, Target
from elmix.tables.read.names import fold, words_of
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites
from elmix.tables.splits import Split

# These match a name's words, with spaces between them.
_CENSORING = re.compile(
    r"\b(r?cens|censor\w*|uncensored)\b|^(event|(os|pfs|dfs|rfs) (status|event))$"
)
_STATUS = re.compile(
    r"^(e|d|delta|observed)$|\b(f?u?stat|f?status|events?|dead|died|deaths?|deceased|alive|fail(ed"
    r"|ure)?|relapsed?|recur(rence)?|churn(ed)?|arrest(ed)?|attrition)\b"
)
_FOLLOW_UP = re.compile(r"^(t|tte|os|pfs|dfs|rfs)$|\b(\w{0,4}time|surv(ival)?|follow ?up|fu)\b")
_DURATION = re.compile(r"^(day|week|month)$|\b(duration|tenure|spell|days|weeks|months|years)\b")


def settle_event(sites: Sites, target: Target, splits: list[Split], setup: Setup) -> Target:
    """Collective: the target with its event's coding, and a timeline from the training rows."""
    sums, name, column = setup.context.sums, target.names[0], setup.options.event or ""
    event = _settle_coding(sites, Event(column), setup)
    shares = np.zeros((len(splits), 2, len(GRID)), np.int64)
    for share, split in zip(shares, splits, strict=True):
        times = split.table.require(name, "data.target")
        share[:] = count_times(*event.encode(split.table, times, split.train).T)
    counts = sites.total(sums, "times of events", shares)
    censored, events = counts.sum(1).tolist()
    if events < FEWEST_EVENTS:
        raise InputError(
            f"data.event: by {quoted(column)}, the training rows have {counted(events, 'event')},"
            f" and it takes {FEWEST_EVENTS} to learn from. {CODINGS}"
        )
    if not counts[:, 1:].any():
        raise InputError(f"data.target: every time in {quoted(name)} is 0; give times above it")
    # Rank 0 chooses, because another machine might round otherwise.
    timeline = hand_out(sums.group, lambda: [choose_timeline(counts)] * sums.group.size)
    setup.notes.append(
        f"task: time {quoted(name)} to the event {quoted(column)}, with {counted(events, 'event')}"
        f" and {censored:,} censored among the training rows, followed up to {timeline.ends[-1]:g}"
        + "; 1 is censored, and 2 an event"
        * (event.digit == TWO)
    )
    if not censored:
        setup.notes.append(f"{WARNING}by {quoted(column)}, no training row is censored. {CODINGS}")
    return replace(target, event=event, timeline=timeline)


def _settle_coding(sites: Sites, event: Event, setup: Setup) -> Event:
    """One site's rows may all be 1, so it takes the others' to tell what that means."""
    has = np.zeros((len(sites.here), YES + 1), np.int64)
    for own, site in zip(has, sites.here, strict=True):
        own[event.codes(site.table, site.rows)] = 1
    total = sites.total(setup.context.sums, "event codes", has)
    if total[ZERO] and total[TWO]:
        raise InputError(
            f"data.event: {quoted(event.column)} has both 0 and 2. {CODINGS}, alike at all sites."
            " If there are several kinds of event, give a column for one kind, in which the others"
            " are censored"
        )
    event = replace(event, digit=TWO if total[TWO] else ONE)
    for own, site in zip(has, sites.here, strict=True):
        is_settled_elsewhere = total[[ZERO, TWO, NO, YES]].any() and own.sum() == own[ONE]
        if is_settled_elsewhere and not sites.one_table:  # one table has one coding
            meaning = "censored" if event.digit == TWO else "an event"
            text = f"{WARNING}{site.table.label}: {quoted(event.column)} is 1 in every row, which"
            text += f" was read as {meaning}; if it means the opposite here, write True or False"
            site.table.remark("only ones", text)
    return event


def refuse_other_event(column: str | None, earlier: Target) -> None:
    """For `init_from`."""
    before = earlier.event and earlier.event.column
    if fold(column or "") != fold(before or ""):
        had = f"the event {quoted(before)}; name it" if before else "no event; unset it"
        raise InputError(
            f"data.event: the models of init_from have {had}, or train afresh without init_from"
        )


def warn_of_censoring(target: Target, features: list[Feature]) -> list[str]:
    """If a time and a status seem to be the target and a feature, either way round."""
    if target.event or len(target.names) > 1:
        return []
    name, found = target.names[0], []

    def says(pattern: re.Pattern[str], name: str) -> bool:
        return bool(pattern.search(" ".join(words_of(name))))

    if not target.classes:
        is_time = says(_FOLLOW_UP, name) or says(_DURATION, name)
        flags = [each.name for each in features if _is_flag(each)]
        found = [(name, flag) for flag in flags if says(_CENSORING, flag)]
        found += [(name, flag) for flag in flags if is_time and says(_STATUS, flag)]
        harm = "a censored time counts as the event's, so the predictions are too short"
    elif len(target.classes) <= 3 and (says(_CENSORING, name) or says(_STATUS, name)):
        times = [each.name for each in features if each.kind == "number" and not _is_flag(each)]
        found = [(time, name) for time in times if says(_FOLLOW_UP, time)]
        harm = "the time is a feature, which gives the outcome away and is unknown for a new row"
    return [
        f"{WARNING}this looks like a time to an event, with {quoted(time)} as the time and"
        f" {quoted(flag)} as its status. If so, give them as --target and --event: as it is, {harm}"
        for time, flag in found[:1]
    ]


def _is_flag(feature: Feature) -> bool:
    if feature.kind == "category":
        return len(feature.categories) <= 3
    return feature.kind == "number" and 0 <= feature.centre <= 2 and feature.scale <= 1
