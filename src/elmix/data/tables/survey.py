"""What each column is. Sites share counts only, so no value leaves before that is known."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from elmix.config.tables import TableOptions
from elmix.data.tables.limits import MAX_CATEGORIES
from elmix.data.tables.names import fold, tidy, words_of
from elmix.data.tables.sites import SiteRows
from elmix.data.tables.table import Cell, Column, no_such_column
from elmix.data.tables.wording import WARNING, counted, listed, quoted
from elmix.errors import InputError
from elmix.pulse import pulse

Kind: TypeAlias = Literal["number", "date", "category"]

MOST_INFERRED_CLASSES = 10
_MANY = 20  # distinct values
_ENOUGH_DAYS = 10  # to split by date unasked
_IDENTIFYING = frozenset({"id", "uid", "uuid", "guid", "mrn", "ssn", "identifier"})
_PERSONAL = frozenset({"name", "surname", "email", "phone", "address", "patient", "subject"})
_SERIAL = frozenset({"no", "nr", "num", "number", "#", "index", "idx", "row", "key", "record"})
_TIMES = frozenset({"year", "month", "week", "day", "hour", "time", "timestamp", "t", "step"})
_BIRTH = frozenset({"birth", "dob", "born", "birthday", "birthdate"})
_FIELDS = ("whole", "fractions", "dates", "words", "distinct", "distinct_words", "serial", "days")


@dataclass(frozen=True)
class Counts:
    """Of one column, with an entry for each site."""

    name: str
    whole: np.ndarray
    fractions: np.ndarray
    dates: np.ndarray
    words: np.ndarray
    distinct: np.ndarray
    distinct_words: np.ndarray
    serial: np.ndarray  # 1 where the cells count up by one, or are long codes
    days: np.ndarray  # distinct

    @property
    def numbers(self) -> int:
        return int(self.whole.sum() + self.fractions.sum())

    @property
    def filled(self) -> int:
        return self.numbers + int(self.dates.sum() + self.words.sum())


def survey_site(site: SiteRows) -> dict[str, Any]:
    pulse.beat()
    columns = site.table.columns
    return {
        "file": site.table.label,
        "names": {key: column.name for key, column in columns.items()},
        "counts": np.array([_count(column, site.rows) for column in columns.values()], np.int64),
        "orders": sorted({order for column in columns.values() for order in column.date_orders}),
        "marks": sorted(site.table.decimal_marks),
    }


def _count(column: Column, rows: np.ndarray) -> list[int]:
    kinds = column.kinds[rows]
    _, whole, fractions, dates, words = np.bincount(kinds, minlength=len(Cell)).tolist()
    values = column.parsed.values[rows][(kinds == Cell.WHOLE) | (kinds == Cell.FRACTION)]
    distinct = len(np.unique(values))
    distinct_words = column.count_distinct_texts(rows[kinds >= Cell.DATE]) if dates + words else 0
    serial = distinct == whole > 0 and (column.counts_up or _are_long_codes(values))
    days = 0
    if dates:
        moments = column.likely_dates[rows]
        days = len(np.unique(np.floor(moments[~np.isnan(moments)])))
    return [whole, fractions, dates, words, distinct + distinct_words, distinct_words, serial, days]


def _are_long_codes(values: np.ndarray) -> bool:
    return bool(values.min() >= 1e7 and len(str(int(values.min()))) == len(str(int(values.max()))))


class Survey:
    """All sites' counts, on rank 0."""

    def __init__(self, sites: dict[str, Any], options: TableOptions) -> None:
        self.options = options
        self.sites = list(sites.values())
        self.names: dict[str, str] = {}
        for site in self.sites:
            self.names = site["names"] | self.names
        self._positions = [{key: i for i, key in enumerate(s["names"])} for s in self.sites]
        files = {site["file"] for site in self.sites}
        self.place = files.pop() if len(files) == 1 else options.path

    def key(self, name: str) -> str:
        return tidy(name) if tidy(name) in self.names else fold(name)

    def require(self, name: str, setting: str) -> str:
        if (key := self.key(name)) not in self.names:
            raise no_such_column(setting, name, self.place, self.names.values())
        return key

    def files_without(self, key: str) -> list[dict[str, Any]]:
        return [site for site in self.sites if key not in site["names"]]

    def counts(self, key: str, setting: str | None = None) -> Counts:
        name = self.names[key]
        if lacking := self.files_without(key):
            file, names = lacking[0]["file"], lacking[0]["names"].values()
            if setting:
                raise no_such_column(setting, name, file, names)
            has = next(site["file"] for site in self.sites if key in site["names"])
            raise InputError(
                f"column {quoted(name)} is in {has} but not in {file}, which has"
                f" {listed(names, 20)}; rename it, or leave it out with data.drop"
            )
        rows = [s["counts"][at[key]] for s, at in zip(self.sites, self._positions, strict=True)]
        return Counts(name, **dict(zip(_FIELDS, np.array(rows).T, strict=True)))

    def habit(self, field: str) -> str | None:
        shown = {value for site in self.sites for value in site[field]}
        return shown.pop() if len(shown) == 1 else None


def plan_columns(
    sites: dict[str, Any], options: TableOptions, site_column: str | None, notes: list[str]
) -> dict[str, Any]:
    """The part that each column plays."""
    survey = Survey(sites, options)
    targets = [survey.require(name, "data.target") for name in options.target]
    forced: dict[str, Kind] = {}
    kinds: dict[Kind, str] = {"number": "numbers", "category": "categories", "date": "dates"}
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
    split = _plan_split(survey, forced, {*targets, *side, survey.key(site_column or "")})
    aside = {*targets, *dropped, *side, survey.key(site_column or "")}
    if options.split_by and not split["is_date"] and split["how"] == "groups":
        aside.add(survey.key(options.split_by))
    features = _plan_features(survey, sorted(set(survey.names) - aside), forced, notes)
    if dropped:
        notes.append(f"left out by data.drop: {listed(survey.names[k] for k in sorted(dropped))}")
    return {
        "features": features,
        "targets": [survey.names[key] for key in targets],
        "task": _plan_task([survey.counts(k, "data.target") for k in targets], survey, forced),
        "side": [survey.counts(key, "data.side_columns").name for key in side],
        "split": split,
        "habits": {"decimal": survey.habit("marks"), "date_order": survey.habit("orders")},
    }


def _plan_features(
    survey: Survey, keys: list[str], forced: dict[str, Kind], notes: list[str]
) -> list[dict[str, Any]]:
    features, empty, identifiers = [], [], []
    for key in keys:
        counts = survey.counts(key)
        kind = forced.get(key) or _kind(counts)
        if not counts.filled:
            empty.append(counts.name)
        elif key not in forced and _is_identifier(counts, kind):
            identifiers.append(counts.name)
        else:
            if kind == "category":
                refuse_many_categories(counts.name, int(counts.distinct.max()))
            if kind == "category" and key not in forced and 5 * counts.numbers >= counts.filled:
                notes.append(
                    f"{WARNING}column {quoted(counts.name)} mixes"
                    f" {counted(counts.numbers, 'number')} with"
                    f" {counted(counts.filled - counts.numbers, 'other value')}, and was read as"
                    " categories; data.numbers or data.categories settles it"
                )
            features.append({"name": counts.name, "kind": kind, "forced": key in forced})
    if empty:
        notes.append(f"{WARNING}left out because they are empty: {listed(empty)}")
    if identifiers:
        notes.append(
            f"{WARNING}left out because they look like identifiers: {listed(identifiers)};"
            " data.numbers or data.categories keeps one"
        )
    return features


def refuse_many_categories(name: str, count: int) -> None:
    if count > MAX_CATEGORIES:
        raise InputError(
            f"column {quoted(name)} has at least {count:,} different values, and the limit for"
            f" categories or classes is {MAX_CATEGORIES:,}; merge rare ones, or use data.drop"
        )


def _kind(counts: Counts) -> Kind:
    numbers, dates, filled = counts.numbers, int(counts.dates.sum()), counts.filled
    if 2 * dates > filled:
        return "date"
    if 5 * numbers >= 4 * filled or (numbers > 1 and filled - numbers == 1):
        return "number"
    # Many different numbers beside a word or two, such as "<0.5", are still measurements.
    distinct_numbers = (counts.distinct - counts.distinct_words).max()
    is_measured = distinct_numbers > MOST_INFERRED_CLASSES or 2 * counts.fractions.sum() > filled
    few_words = counts.distinct_words.max() <= 3
    return "number" if is_measured and (few_words or 2 * numbers > filled) else "category"


def _is_identifier(counts: Counts, kind: Kind) -> bool:
    if kind == "date" or (kind == "number" and counts.fractions.any()):
        return False
    words = set(words_of(counts.name))
    distinct, filled = int(counts.distinct.sum()), counts.filled
    is_many = counts.distinct.max() > _MANY
    all_differ = distinct >= 0.95 * filled and filled > 2 * len(counts.distinct)
    if words & _IDENTIFYING and (is_many or 2 * distinct > filled):
        return True
    if kind == "number":
        if words & _TIMES or not all_differ or filled < _MANY:
            return False
        return bool(counts.serial.all() or (words and words <= _SERIAL | _PERSONAL))
    if words & _PERSONAL and (is_many or 2 * distinct > filled):
        return True
    return all_differ or bool(is_many and 2 * distinct > filled)


def _plan_task(targets: list[Counts], survey: Survey, forced: dict[str, Kind]) -> str:
    """The task, or "few" when the number of values at all sites together has to decide."""
    task = survey.options.task
    for counts in targets:
        name = quoted(counts.name)
        forced_kind = forced.get(survey.key(counts.name))
        kind = forced_kind or _kind(counts)
        if not counts.filled:
            raise InputError(f"data.target: column {name} is empty")
        if task == "regression" or len(targets) > 1:
            if kind != "number" and not (
                task == "regression" and 2 * counts.numbers > counts.filled
            ):
                raise InputError(
                    f"data.target: regression needs numbers, and {name} holds {kind} values"
                )
        elif task == "classification" or kind == "category":
            distinct = int(counts.distinct.max())
            refuse_many_categories(counts.name, distinct)
            if distinct > _MANY and counts.distinct.sum() > 0.8 * counts.filled:
                raise InputError(
                    f"data.target: almost every value of {name} is different, so they are not"
                    " classes; for numbers use data.task=regression, with no units in the cells"
                )
            return "classification"
        elif kind == "date":
            raise InputError(f"data.target: {name} holds dates; give a number of days instead")
        elif forced_kind is None and not counts.fractions.any():
            values = counts.distinct - counts.distinct_words
            repeats = 3 * values.sum() <= 2 * counts.filled
            if values.max() <= MOST_INFERRED_CLASSES and repeats:
                return "few"
    return "regression"


def _plan_split(survey: Survey, forced: dict[str, Kind], taken: set[str]) -> dict[str, Any]:
    options = survey.options
    how: str = options.split
    if options.split_by is not None:
        key = survey.require(options.split_by, "data.split_by")
        counts = survey.counts(key, "data.split_by")
        kind = forced.get(key) or _kind(counts)
        if how == "auto":
            how = "time" if kind == "date" else "groups"
        if how == "time" and kind == "category":
            raise InputError(f"data.split=time: {quoted(counts.name)} holds no dates or numbers")
        by_day = bool(counts.days.max() >= _ENOUGH_DAYS)
        return {"how": how, "column": counts.name, "is_date": kind == "date", "by_day": by_day}
    everywhere = [key for key in sorted(set(survey.names) - taken) if not survey.files_without(key)]
    dated = [
        counts
        for key, counts in zip(everywhere, map(survey.counts, everywhere), strict=True)
        if (forced.get(key) or _kind(counts)) == "date"
        and counts.days.max() >= _ENOUGH_DAYS
        and _BIRTH.isdisjoint(words_of(counts.name))
    ]
    if how == "time" and len(dated) != 1:
        raise InputError("data.split=time: name the column of dates with data.split_by")
    if how == "rows" or not dated:
        return {"how": "rows", "column": None, "is_date": False, "by_day": False}
    column = max(dated, key=lambda counts: counts.filled).name
    how = "time" if how == "time" else "groups"
    return {"how": how, "column": column, "is_date": True, "by_day": True}
