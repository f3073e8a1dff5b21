"""The part that each column plays, decided on rank 0 from counts alone."""

import re
from dataclasses import replace

import numpy as np

from elmix.core.text import WARNING, counted, joined, listing, quoted
from elmix.errors import InputError
from elmix.tables.read.limits import MAX_CATEGORIES
from elmix.tables.read.names import fold, words_of
from elmix.tables.schema.identifiers import has_enough_groups, is_identifier, repeats
from elmix.tables.schema.plan import (
    ColumnKind,
    ColumnPlan,
    PlannedFeature,
    PlannedSplit,
    PlannedTarget,
    TargetCells,
)
from elmix.tables.schema.rules import Rules
from elmix.tables.schema.survey import MANY, ColumnCounts, Survey
from elmix.tables.schema.warm_start import describe_kept, refuse_other_columns
from elmix.tables.setup import Setup

MOST_INFERRED_CLASSES = 10
_FEWEST_LABELS = 5  # rows; fewer are slips
_ENOUGH_DAYS = 10  # to split by date unasked
_FEWEST_DAYS = 5  # the same, where the rules prefer such a split
_BIRTH = frozenset({"birth", "dob", "born", "birthday", "birthdate"})
_BIRTH_WITHIN = re.compile("birth|geburt|geboorte|naissance|nacimiento|nascita", re.IGNORECASE)


def plan_columns(survey: Survey, site_column: str | None, setup: Setup) -> ColumnPlan:
    """The part that each column plays. With an earlier encoding, no features are planned."""
    options, earlier, notes = setup.options, setup.earlier, setup.notes
    targets = [survey.require(name, "data.target") for name in options.target]
    if options.site is not None and survey.key(options.site) in targets:
        raise InputError(f"data.site: {quoted(options.site)} is already named in data.target")
    forced: dict[str, ColumnKind] = {}
    kinds: dict[ColumnKind, str] = {"number": "numbers", "category": "categories", "date": "dates"}
    for kind, setting in kinds.items():
        for name in getattr(options, setting):
            if options.side is None or survey.key(name) in survey.names:
                forced[survey.require(name, f"data.{setting}")] = kind
    dropped = {survey.require(name, "data.drop") for name in options.drop}
    side = [
        survey.require(name, "data.side_columns")
        for name in options.side_columns
        if options.side is None or survey.key(name) in survey.names
    ]
    if earlier is not None:
        refuse_other_columns(survey, earlier)
        forced |= {survey.key(each.name): each.kind for each in earlier.features}
    taken = {*targets, *side, survey.key(site_column or "")}
    for setting, column in {"data.weight": options.weight, "data.event": options.event}.items():
        if column is not None:
            _refuse_second_role(key := survey.require(column, setting), taken, setting, survey)
            taken.add(key)
    split = _plan_split(survey, forced, taken, dropped, notes)
    aside = taken | dropped
    if options.split_by and not split.is_date and split.how == "groups":
        aside.add(survey.key(options.split_by))
    if options.group:
        aside.add(survey.require(options.group, "data.group"))
    free = sorted(set(survey.names) - aside)
    # Of a column that some site lacks, there are counts only if it may become a feature.
    whole = {key for key in survey.names if not survey.files_without(key)}
    unused = (whole | set(free if earlier is None else ())) - taken - set(forced)
    split = _with_group(split, survey, taken, sorted(unused), notes)
    target_counts = [survey.counts(key, "data.target") for key in targets]
    decimal, date_order = survey.only("marks"), survey.only("orders")
    if earlier is None:
        features = _plan_features(survey, free, forced, notes)
        cells = _target_cells(target_counts, survey, forced)
    else:
        features, cells = [], "numbers"
        if earlier.target.classes:  # too many are refused before their names are sent
            cells = "labels"
            refuse_many_categories(target_counts[0].name, int(target_counts[0].values_at.max()))
        decimal = earlier.locale.decimal or decimal
        date_order = earlier.locale.date_order or date_order
        notes += describe_kept(survey, free, earlier)
    if dropped:
        notes.append(f"left out by data.drop: {listing(survey.names[k] for k in sorted(dropped))}")
    target = PlannedTarget([survey.names[key] for key in targets], cells, event=options.event)
    side = [survey.counts(key, "data.side_columns").name for key in side]
    optional = _optional(survey, features, notes) if earlier is None else earlier.optional
    measured = [f.name for f in features if f.kind == "number"] + target.names * (cells != "labels")
    measured += [split.column] * (split.how == "time")
    units = _time_units(survey, measured, notes) if earlier is None else earlier.locale.units
    return ColumnPlan(
        features, target, split, side, decimal, date_order, optional=optional, units=units
    )


def _time_units(survey: Survey, names: list[str], notes: list[str]) -> dict[str, str]:
    found = {name: survey.counts(survey.key(name)).time_unit for name in names}
    if units := {name: unit for name, unit in found.items() if unit}:
        shown = [f"{quoted(name)} in {unit}" for name, unit in units.items()]
        notes.append(f"durations are read, and predicted, as numbers: {joined(shown, 30)}")
    return {fold(name): unit for name, unit in units.items()}


def _optional(survey: Survey, features: list[PlannedFeature], notes: list[str]) -> list[str]:
    """The features that some site lacks."""
    by_files: dict[tuple[str, ...], list[str]] = {}
    for feature in features:
        if lacking := survey.files_without(survey.key(feature.name)):
            by_files.setdefault(tuple(site.file for site in lacking), []).append(feature.name)
    if by_files:
        cases = [f"{listing(names)} (in {joined([*at], 3)})" for at, names in by_files.items()]
        notes.append(
            f"{WARNING}columns that a site lacks count as missing there; if it has them under"
            f" another name, rename them. Not found: {joined(cases, 8)}"
        )
    return sorted(name for names in by_files.values() for name in names)


def _plan_features(
    survey: Survey, keys: list[str], forced: dict[str, ColumnKind], notes: list[str]
) -> list[PlannedFeature]:
    features, empty, identifiers = [], [], []
    for key in keys:
        counts = survey.counts(key)
        kind = forced.get(key) or kind_of(counts)
        if not counts.filled:
            empty.append(counts.name)
        elif key not in forced and is_identifier(counts, kind, survey.rules):
            identifiers.append(counts.name)
        else:
            if kind == "category" and not survey.rules.trims_categories:
                refuse_many_categories(counts.name, int(counts.values_at.max()))
            if kind == "category" and key not in forced and 5 * counts.numbers >= counts.filled:
                notes.append(
                    f"{WARNING}column {quoted(counts.name)} mixes"
                    f" {counted(counts.numbers, 'number')} with"
                    f" {counted(counts.filled - counts.numbers, 'other value')}, and was read as"
                    " categories; data.numbers or data.categories settles it"
                )
            features.append(PlannedFeature(counts.name, kind, match_case=key in forced))
    if empty:
        notes.append(f"{WARNING}left out because they are empty: {listing(empty)}")
    if identifiers:
        notes.append(
            f"{WARNING}left out because they look like identifiers: {listing(identifiers)};"
            " data.numbers, data.categories or data.dates keeps one"
        )
    return features


def refuse_many_categories(name: str, count: int) -> None:
    if count > MAX_CATEGORIES:
        raise InputError(
            f"column {quoted(name)} has at least {count:,} different values, and the limit for"
            f" categories or classes is {MAX_CATEGORIES:,}; merge rare ones, or use data.drop"
        )


def kind_of(counts: ColumnCounts) -> ColumnKind:
    numbers, dates, filled = counts.numbers, counts.dates, counts.filled
    if 2 * dates > filled:
        return "date"
    # As 4ER+ is among 1 to 10. As numbers, those rows would all be missing alike.
    are_codes = not counts.fractions and counts.numbers_at.max() <= MOST_INFERRED_CLASSES
    if are_codes and counts.numbered >= max(_FEWEST_LABELS, filled / 200):
        return "category"
    if 5 * numbers >= 4 * filled or (numbers > 1 and filled - numbers == 1):
        return "number"
    # Many different numbers beside a word or two, such as "<0.5", are still measurements.
    distinct_numbers = counts.numbers_at.max()
    is_measured = distinct_numbers > MOST_INFERRED_CLASSES or 2 * counts.fractions > filled
    few_words = counts.words_at.max() <= 3
    return "number" if is_measured and (few_words or 2 * numbers > filled) else "category"


def _target_cells(
    targets: list[ColumnCounts], survey: Survey, forced: dict[str, ColumnKind]
) -> TargetCells:
    task = survey.options.task
    for counts in targets:
        name = quoted(counts.name)
        forced_kind = forced.get(survey.key(counts.name))
        kind = forced_kind or kind_of(counts)
        if not counts.filled:
            raise InputError(f"data.target: column {name} is empty")
        if survey.options.event:
            if 2 * counts.numbers <= counts.filled:
                raise InputError(
                    f"data.target: with data.event it is a length of time, and {name} holds {kind}"
                    " values; give a number, such as the days from the start to the event"
                )
        elif task == "regression" or len(targets) > 1:
            if kind != "number" and not (
                task == "regression" and 2 * counts.numbers > counts.filled
            ):
                raise InputError(
                    f"data.target: regression needs numbers, and {name} holds {kind} values"
                )
        elif task == "classification" or kind == "category":
            distinct = int(counts.values_at.max())
            refuse_many_categories(counts.name, distinct)
            is_large = distinct > MANY or (task != "classification" and counts.filled > MANY)
            if is_large and counts.distinct > 0.9 * counts.filled:
                raise InputError(
                    f"data.target: almost every value of {name} is different, so they are not"
                    " classes; for numbers use data.task=regression, with no units in the cells"
                )
            return "labels"
        elif kind == "date":
            raise InputError(f"data.target: {name} holds dates; give a number of days instead")
        elif forced_kind is None and not counts.fractions:
            repeats = 3 * (counts.distinct - counts.distinct_words) <= 2 * counts.filled
            if counts.numbers_at.max() <= MOST_INFERRED_CLASSES and repeats:
                return "few numbers"
    return "numbers"


def names_birth(name: str) -> bool:
    return not _BIRTH.isdisjoint(words_of(name)) or bool(_BIRTH_WITHIN.search(name))


def _has_days(counts: ColumnCounts) -> bool:
    return bool(np.median(counts.days_at) >= _FEWEST_DAYS)


def _by_day(counts: ColumnCounts, rules: Rules) -> bool:
    return bool(counts.days_at.max() >= _ENOUGH_DAYS) or (
        rules.prefers_date_split and _has_days(counts)
    )


def _may_steer(counts: ColumnCounts, how: str, rules: Rules) -> bool:
    """Whether a column of dates can be the one that the split follows, without being named."""
    if not _BIRTH.isdisjoint(words_of(counts.name)):
        return False
    if rules.prefers_date_split and _BIRTH_WITHIN.search(counts.name):
        return False
    days = np.median(counts.days_at)
    if how != "auto" or not rules.prefers_date_split:
        return bool(days >= (_ENOUGH_DAYS if how == "auto" else 1))
    # Over a few days, whole moments stay together instead. Times of day alone all have one day.
    return _has_days(counts) or bool(days > 1 and np.median(counts.values_at) >= _ENOUGH_DAYS)


def _plan_split(
    survey: Survey,
    forced: dict[str, ColumnKind],
    taken: set[str],
    dropped: set[str],
    notes: list[str],
) -> PlannedSplit:
    options, rules, how = survey.options, survey.rules, survey.options.split
    name, setting = options.split_by, "data.split_by"
    if options.time is not None:
        name, setting, how = options.time, "data.time", "time"
    if name is not None:
        key = survey.require(name, setting)
        counts = survey.counts(key, setting)
        kind = forced.get(key) or kind_of(counts)
        if not counts.filled:
            raise InputError(f"{setting}: column {quoted(counts.name)} is empty")
        if options.time is not None:
            _refuse_second_role(key, taken, setting, survey)
        if how == "auto":
            how = "time" if kind == "date" else "groups"
        if how == "time" and kind == "category":
            raise InputError(
                f"{'data.time' if options.time else 'data.split=time'}: {quoted(counts.name)} holds"
                " no dates or numbers; write them as 2024-01-31, or as numbers such as years"
            )
        return PlannedSplit(how, counts.name, kind == "date", _by_day(counts, rules))
    everywhere = [key for key in sorted(set(survey.names) - taken) if not survey.files_without(key)]
    dated = [
        counts
        for key, counts in zip(everywhere, map(survey.counts, everywhere), strict=True)
        if (forced.get(key) or kind_of(counts)) == "date" and _may_steer(counts, how, rules)
    ]
    if how == "time" and len(dated) != 1:
        raise InputError("data.split=time: name the column of dates with data.split_by")
    if how == "rows" or not dated:
        return PlannedSplit()
    fullest = max(dated, key=lambda c: (survey.key(c.name) not in dropped, c.filled))
    if how == "auto" and survey.key(fullest.name) in dropped and not rules.prefers_date_split:
        # A column that was left out steers nothing unasked.
        if options.test is None:
            notes.append(
                f"{WARNING}{quoted(fullest.name)} is dropped, so one date's rows may both train"
                f" and test, which flatters the errors; data.split_by={fullest.name} prevents it"
            )
        return PlannedSplit()
    how = "time" if how == "time" else "groups"
    return PlannedSplit(how, fullest.name, True, _by_day(fullest, rules))


def _with_group(
    split: PlannedSplit, survey: Survey, taken: set[str], unused: list[str], notes: list[str]
) -> PlannedSplit:
    """The split, with the column whose rows stay together. It may be guessed among `unused`."""
    options, rules = survey.options, survey.rules
    has_named_groups = split.how == "groups" and options.split_by is not None
    if options.group:
        if has_named_groups:
            raise InputError("data.group: data.split_by names other groups; unset one of them")
        key = survey.key(options.group)
        _refuse_second_role(key, taken, "data.group", survey)
        counts = survey.counts(key, "data.group")
        if counts.name == split.column and split.how == "time":
            raise InputError(f"data.group: {quoted(counts.name)} is the time; unset data.group")
        if not counts.filled:
            raise InputError(f"data.group: column {quoted(counts.name)} is empty")
        if counts.values_at.max() < 3 and counts.distinct <= counts.sites:
            raise InputError(
                f"data.group: {quoted(counts.name)} has only one value at each site, so no site"
                " could be tested; unset it, or name a column that varies within the sites"
            )
        return replace(split, group=counts.name)
    if not rules.keeps_groups:
        return split
    if has_named_groups:
        return split if split.is_date else PlannedSplit(group=split.column)
    if not options.may_guess_groups:
        return split
    found = [
        counts
        for counts in map(survey.counts, unused)
        if counts.filled
        and counts.name != split.column
        and is_identifier(counts, kind_of(counts), rules)
        and repeats(counts, bool(split.column))
        # A forecast is for the same shops or products, so they belong on both sides.
        and (split.how != "time" or counts.names_subjects)
    ]
    if usable := [counts for counts in found if has_enough_groups(counts)]:
        # A patient's visits lie within the patient, who may have several doctors.
        best = max(usable, key=lambda c: (c.names_subjects, c.filled - c.distinct))
        return replace(split, group=best.name)
    if few := [counts.name for counts in found if counts.names_subjects]:
        notes.append(
            f"{WARNING}{quoted(few[0])} has too few values to split by, so one value's rows may"
            " both train and test, which flatters the errors; data.group splits by it anyway"
        )
    return split


def _refuse_second_role(key: str, taken: set[str], setting: str, survey: Survey) -> None:
    if key in taken:
        raise InputError(
            f"{setting}: {quoted(survey.names[key])} is already the target, the site or side"
            " information; name another column"
        )
