"""Settles the task and its classes, and drops the rows that have no target."""

import math
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from elmix.core.text import WARNING, counted, joined, listing, quoted
from elmix.data.messages import TargetSummary
from elmix.errors import InputError
from elmix.federation.agree import agree
from elmix.federation.union import Key, Union
from elmix.tables.events import Event
from elmix.tables.features import without_codes
from elmix.tables.read.names import fold, words_of
from elmix.tables.read.numbers import parse_number
from elmix.tables.read.table import Cell, Table
from elmix.tables.schema.encoders import add_counts, count_labels, merge_labels
from elmix.tables.schema.plan import ColumnPlan, PlannedTarget
from elmix.tables.schema.planning import MOST_INFERRED_CLASSES
from elmix.tables.schema.warm_start import refuse_new_classes
from elmix.tables.setup import Setup
from elmix.tables.sites import SiteRows, Sites

_CLASS_WORDS = frozenset(
    {"class", "label", "type", "category", "code", "group", "kind", "digit", "species", "cluster"}
)
_QUANTITY_WORDS = frozenset(
    {"count", "counts", "n", "num", "number", "total", "amount", "quantity", "days", "score"}
)
# Matches a name's words, with spaces between them. A "discount" or an "account" counts nothing.
_COUNTING = re.compile(
    r"\b(counts?|cnt|qty|quantity|anzahl\w*)$|(?<!dis)(?<!ac)count$"
    r"|^(n|nb|no of|num|number of|anzahl) \w|^(numberof|noof|num)\w+s$"
    r"|\b(visits|children|kids|goals|claims|\w*rooms|admissions|accidents|calls|defects|errors)$"
)
_FEW_ROWS = 10  # of a class


def rows_with_target(table: Table, plan: ColumnPlan, setting: str) -> np.ndarray:
    """A mask over the table's rows."""
    columns = [table.require(name, setting) for name in plan.target.names]
    codes = [plan.missing_codes.get(name, []) for name in plan.target.names]
    if plan.target.cells == "labels":
        is_code = np.isin(columns[0].parsed.values, codes[0]) if codes[0] else False
        return (columns[0].labels[0] >= 0) & np.logical_not(is_code)
    values = map(without_codes, (column.numbers for column in columns), codes)
    is_known = ~np.any([np.isnan(each) for each in values], 0)
    return is_known & Event(plan.target.event).is_known(table) if plan.target.event else is_known


def settle_target(sites: Sites, plan: ColumnPlan, setup: Setup) -> tuple[Sites, PlannedTarget]:
    """Collective: the sites and rows that have a target, and its classes if no site is left out."""
    target, sums, path = plan.target, setup.context.sums, setup.options.path
    masks = {table: rows_with_target(table, plan, "data.target") for table in sites.tables}
    kept = [replace(site, rows=site.rows[masks[site.table][site.rows]]) for site in sites.here]
    shares = np.array([(~masks[site.table][site.rows]).sum() for site in sites.here], np.int64)
    dropped = sites.total(sums, "rows without a target", shares[:, None]).item()
    own = {site.name: _summarise(site, target) for site in kept}
    totals = None
    if setup.schema is not None:  # which lists the classes, so none is counted
        own = {name: replace(site, labels={}) for name, site in own.items()}
    elif setup.rules.totals_only:
        totals = _total_labels(own, sites, target, setup)
        own = {name: replace(site, labels={}) for name, site in own.items()}

    def decide(summaries: dict[str, TargetSummary]) -> tuple[list[str], PlannedTarget]:
        if not (rows := sum(site.rows for site in summaries.values())):
            names = listing([*target.names, *filter(None, [target.event])])
            raise InputError(f"data.target: {path} has no row with a value of {names}")
        if unlabelled := [name for name, site in summaries.items() if not site.rows]:
            return unlabelled, target
        if dropped:
            start = WARNING * (dropped / (dropped + rows) > 0.1)
            may_be_na = target.cells == "labels" and setup.schema is None
            hint = " (if NA is a class, add it to data.not_missing)" * may_be_na
            hint += " or no event status" * bool(target.event)
            setup.notes.append(f"{start}dropped {counted(dropped, 'row')} with no target{hint}")
        if target.event:
            return [], target
        if setup.schema is not None:
            task = "classification" if target.classes else "regression"
            classes = f" into {listing(target.classes, 10)}" * bool(target.classes)
            setup.notes.append(f"task: {task} of {listing(target.names)}{classes}, by the schema")
            return [], target
        if setup.earlier is not None:
            refuse_new_classes(summaries, setup.earlier)
            return [], target
        labels = _count_labels(summaries, target, setup) if totals is None else totals
        return [], _with_classes(target, labels, len(summaries), setup)

    unlabelled, settled = agree(sums.group, own, decide)
    return replace(sites, here=kept).without(unlabelled), settled


def without_blank_targets(sites: Sites, setup: Setup) -> Sites:
    """Collective. Totals with such a site and then without it would give its own counts."""

    def summary(site: SiteRows) -> TargetSummary:
        column, rows = site.table.find(setup.options.target[0]), site.rows
        is_blank = (
            column is not None
            and (column.kinds[rows] == Cell.BLANK).all()
            and (column.labels[0][rows] < 0).all()  # "None" is no number, but may be a class
        )
        return TargetSummary(0 if is_blank else len(rows), {})

    def blank(sent: dict[str, TargetSummary]) -> list[str]:
        names = [name for name, site in sent.items() if not site.rows]
        return names if len(names) < len(sent) else []  # that is refused later

    own = {site.name: summary(site) for site in sites.here}
    return sites.without(agree(setup.context.group, own, blank))


def _summarise(site: SiteRows, target: PlannedTarget) -> TargetSummary:
    column = site.table.require(target.names[0], "data.target")
    labels = {} if target.cells == "numbers" else count_labels(column, site.rows)
    return TargetSummary(len(site.rows), labels)


def _matches_case(target: PlannedTarget, setup: Setup) -> bool:
    return fold(target.names[0]) in map(fold, setup.options.categories)


def _count_labels(
    summaries: dict[str, TargetSummary], target: PlannedTarget, setup: Setup
) -> Counter[Key]:
    """The "rows" of each label, and the "sites" that have each class."""
    key, counts = str if _matches_case(target, setup) else str.casefold, Counter[Key]()
    for site in summaries.values():
        counts.update({("rows", label): rows for label, rows in site.labels.items()})
        counts.update({("sites", key(label)) for label in site.labels})
    return counts


def _total_labels(
    own: dict[str, TargetSummary], sites: Sites, target: PlannedTarget, setup: Setup
) -> Counter[Key]:
    """Collective. An earlier run's classes are known, so each site checks its own."""
    sums = setup.context.sums
    if setup.earlier is not None:
        refuse_new_classes(own, setup.earlier)
    if setup.earlier is not None or target.cells == "numbers":
        return Counter()
    shares = _count_labels(own if sites.has_say(sums.group) else {}, target, setup)
    return Union(sums, to_principal=True).total("classes", shares)


def _with_classes(
    target: PlannedTarget, labels: Counter[Key], sites: int, setup: Setup
) -> PlannedTarget:
    """From the total of `_count_labels`. Numbers that are no classes leave it as it is."""
    options, rules, notes = setup.options, setup.rules, setup.notes
    name, targets, is_few = target.names[0], listing(target.names), target.cells == "few numbers"
    counts = Counter({label: n for (unit, label), n in labels.items() if unit == "rows"})
    are_classes = target.cells == "labels"
    if is_few and 2 <= len(counts) <= MOST_INFERRED_CLASSES:
        is_quantity = rules.finds_quantities and _is_quantity(name, counts)
        are_classes = not (is_quantity or (rules.finds_counts and _is_surely_count(name, counts)))
    if not are_classes:
        hint = " (inferred; data.task sets it)" * (options.task in (None, "auto"))
        notes.append(f"task: regression of {targets}{hint}")
        return target
    match_case = _matches_case(target, setup)
    classes = merge_labels(name, counts, match_case, notes)
    if len(classes) < 2:
        raise InputError(f"data.target: {targets} has the one class {listing(classes)}")
    key = str if match_case else str.casefold
    sizes = add_counts({key(label): count} for label, count in counts.items())
    shown = joined([f"{quoted(label)} ({sizes[key(label)]:,})" for label in classes], 10)
    hint = "; data.task=regression predicts a number instead" * is_few
    notes.append(f"task: classification of {targets} into {len(classes)} classes: {shown}{hint}")
    if single := [label for label in classes if sizes[key(label)] == 1]:
        notes.append(f"{WARNING}classes with one row, perhaps misspelt: {listing(single)}")
    if is_few and _is_surely_count(name, counts):
        notes.append(
            f"{WARNING}{targets} looks like a count, but each of its values is a class here;"
            " set data.task=regression, or data.task=classification to keep the classes"
        )
    own = [c for c in classes if labels["sites", key(c)] == 1 and math.isnan(parse_number(c)[0])]
    if own and sites > 1:
        notes.append(
            f"{WARNING}every site's model predicts, and so names, the classes that only one site"
            f" has: {listing(own)}; if those are confidential, replace them with codes"
        )
    return replace(target, classes=classes, match_case=match_case)


def _is_surely_count(name: str, counts: Counter[str]) -> bool:
    """Grades of a disease thin out too, so it takes the name, or a top class too rare to learn."""
    words = words_of(name)
    if len(counts) > 2 and _COUNTING.search(" ".join(words)) and words[-1] not in _CLASS_WORDS:
        return True
    top = max(counts, key=lambda label: parse_number(label)[0])
    # Alone, "num" may be the number of a diagnosis.
    is_named = bool(_QUANTITY_WORDS.intersection(words) - {"num"})
    return (is_named or counts[top] < _FEW_ROWS) and _is_quantity(name, counts)


def _is_quantity(name: str, counts: Counter[str]) -> bool:
    """Whether a few whole numbers count or measure something, and are not codes for classes."""
    words = set(words_of(name))
    if len(counts) == 2 or words & _CLASS_WORDS:
        return False
    rows = {parse_number(label)[0]: count for label, count in counts.items()}
    values = sorted(rows)
    is_numbering = values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    # Counts thin out towards their highest value, which chance may leave a little above another.
    top, fewest, most = rows[values[-1]], min(rows.values()), max(rows.values())
    thins_out = top <= fewest + 2 * math.sqrt(top + fewest) and 3 * top <= most
    return bool(words & _QUANTITY_WORDS) or not is_numbering or thins_out
