"""What was understood, in a few lines however many sites there are."""

import re
from collections.abc import Iterable
from typing import Self

import numpy as np

from elmix.config.tables import TableOptions
from elmix.core.text import WARNING, counted, listing, quoted
from elmix.data.messages import Remarks, RowCounts
from elmix.federation.agree import collect
from elmix.tables.features import Feature
from elmix.tables.schema.plan import ColumnPlan
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites

_MOST_REMARKS = 12
_TINY = 10  # training rows
# A count of a site's cells or lines in a remark. Quoted names are passed over.
_COUNT = re.compile(r'"[^"]*"|\b\d[\d,]* ((?:other |such )?(?:value|line|row))s?\b')


class Note(str):
    """A line for rank 0's terminal, and the lines that the run's shared files keep in its place."""

    kept: list[str]

    def __new__(cls, shown: str, *kept: str) -> Self:
        note = super().__new__(cls, shown)
        note.kept = list(kept)
        return note


def kept_notes(notes: Iterable[str]) -> list[str]:
    """The notes for the summary and the report: with every remark, and with no site's cell."""
    return [line for note in notes for line in (note.kept if isinstance(note, Note) else [note])]


def gather_remarks(sites: Sites, setup: Setup) -> list[str]:
    """The first remark on each topic. Only rank 0's own quote a cell."""
    own = [(topic, remark) for table in sites.tables for topic, remark in table.remarks.items()]
    of_extra = [
        (f"{table.label} {topic}", remark)
        for table in setup.extra_tables
        for topic, remark in table.remarks.items()
    ]
    group = setup.context.group
    hides_counts = setup.rules.totals_only and group.size > 1 and not sites.one_table

    def sent(text: str) -> str:
        return (
            _COUNT.sub(lambda m: f"some {m[1]}s" if m[1] else m[0], text) if hides_counts else text
        )

    shown = {sent(remark.text): remark.with_cell for _, remark in own + of_extra}
    by_topic: dict[str, list[str]] = {}
    for remarks in (own, of_extra):
        texts = Remarks([(topic, sent(remark.text)) for topic, remark in remarks])
        for part in collect(group, {str(group.rank): texts}).values():
            for topic, text in part.texts:
                by_topic.setdefault(topic, []).append(text)
    lines: list[str] = []
    for first, *others in by_topic.values():
        more = 0 if sites.one_table else len(others)
        likewise = f" (likewise in {counted(more, 'more file')})" * bool(more)
        lines.append(Note(shown.get(first, first) + likewise, first + likewise))
    if len(lines) <= _MOST_REMARKS + 1:
        return lines
    lines.sort(key=lambda line: not line.startswith(WARNING))
    rest = kept_notes(lines[_MOST_REMARKS:])
    closing = f"{WARNING}and {len(rest)} more such remarks, which the report lists"
    return [*lines[:_MOST_REMARKS], Note(closing, *rest)]


def own_notes(sites: Sites, plan: ColumnPlan, features: list[Feature], setup: Setup) -> list[str]:
    """What bears on the files that this rank has read, from what it knows without asking."""
    remarks = [remark for table in sites.tables for remark in table.remarks.values()]
    lines: list[str] = [Note(remark.with_cell, remark.text) for remark in remarks]
    lines += [note for note in setup.notes if note.startswith(WARNING)]
    # Rank 0's notes, or a schema, say which columns were left out, and why.
    if setup.context.group.is_principal or setup.schema is not None:
        return lines
    options = setup.options
    named = [sites.column, options.split_by, *options.drop, *plan.side, *plan.target.names]
    named += [feature.name for feature in features] + [
        plan.split.group,
        options.weight,
        options.event,
    ]
    unused: dict[str, None] = {}
    for table in sites.tables:
        keys = {table.key(name) for name in named if name is not None}
        unused |= {column.name: None for key, column in table.columns.items() if key not in keys}
    if unused:
        lines.append(
            f"{WARNING}left out, for reasons that rank 0's summary gives: {listing(unused)}"
        )
    return lines


def describe_sites(options: TableOptions, sites: Sites) -> list[str]:
    count = len(sites.names)
    if sites.is_dealt:
        return [
            f"data.site is not set, so {options.path} is dealt among {counted(count, 'agent')} by"
            f" bootstrap {'with' if options.replacement else 'without'} replacement, after the"
            " test and held-out rows are set aside"
        ]
    source = f"column {quoted(sites.column or '')} of" if sites.one_table else "the files of"
    lines = [f"{counted(count, 'site')}, from {source} {options.path}: {listing(sites.names)}"]
    if sites.skipped:
        lines.append(
            f"{WARNING}these sites have no row with a value of {listing(options.target)}, and are"
            f" left out: {listing(sites.skipped, 100)}"
        )
    return lines


def describe_rows(
    options: TableOptions,
    sites: Sites,
    counts: dict[str, RowCounts],
    heldout: tuple[np.ndarray, ...] | None,
    side_columns: list[str],
) -> list[str]:
    sizes = {name: (counts[name].train, counts[name].test) for name in sites.names}
    train, test = zip(*sizes.values(), strict=True)
    spread = f"{min(train):,}" + (f" to {max(train):,}" if max(train) > min(train) else "")
    tested = f"{test[0]:,} test, the same for all" if sites.is_dealt else f"{sum(test):,} test"
    origin = f"from {options.test}" if options.test else "split off"
    lines = [f"rows: {sum(train):,} training ({spread} a site); {tested} ({origin})"]
    if heldout is not None:
        held = counted(len(heldout[0]), "held-out row")
        lines.append(f"{held} from {options.heldout}; no site sends any")
    if options.heldout and options.heldout == options.test:
        lines.append(f"{WARNING}the held-out rows are the test rows, so test errors will flatter")
    if tiny := [name for name, size in sizes.items() if size[0] < _TINY]:
        lines.append(f"{WARNING}fewer than {_TINY} training rows at {listing(tiny)}")
    untested = [name for name, size in sizes.items() if not size[1]]
    if untested and (options.test or options.test_share):
        lines.append(f"{WARNING}no test rows at {listing(untested)}")
    if side_columns:
        lines.append(f"side information: {listing(side_columns)}")
    return lines
