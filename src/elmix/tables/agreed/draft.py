"""A schema drafted from one table, which that table always fits."""

import logging
import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import yaml

from elmix.config.tables import TableOptions
from elmix.core.text import WARNING, counted, in_order, listing
from elmix.data.federation import DataContext
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.federation.sums import Sums
from elmix.tables.agreed.schema import Field
from elmix.tables.agreed.spelling import Spelling
from elmix.tables.encoding import log_remarks
from elmix.tables.groups import identifier_codes
from elmix.tables.prepare import plan_by_survey
from elmix.tables.read.cells import Texts
from elmix.tables.read.limits import COMMONEST_CATEGORIES, MAX_CATEGORIES
from elmix.tables.read.table import Cell, Column
from elmix.tables.schema.plan import ColumnKind
from elmix.tables.schema.rules import Rules
from elmix.tables.setup import Setup
from elmix.tables.sites import open_sites

log = logging.getLogger(__name__)

FEWEST = 5  # rows, or groups, that must have a value for a draft to name it
_STEPS = 10  # at most, between the ends of a range
_NEVER = np.datetime64("9999-01-01").astype(int)  # databases write that year for no date
_DATE_FORMATS = (None, "%d/%m/%Y", "%m/%d/%Y", "%y/%m/%d", "any")

_HEAD = f"""\
# A DRAFT, made from one table. It must be reviewed before it is shared.
# It shows the table's column names, its common values and roughly its ranges, and no
# differential privacy covers that. Replace them with what is publicly known where you can,
# and widen them to hold at every site. Remove `required` where any site has gaps.
# Ranges are rounded outwards. Values that fewer than {FEWEST} %s have are left out,
# and `allowOther` lets them pass: as the category "other", or in numbers and dates as missing.
"""


def draft_schema(options: TableOptions) -> str:
    """As YAML. The types are those that `elmix fit` would find, in this process alone."""
    context = DataContext(Sums(Group(), totals_only=True), 0, 1)
    setup = Setup(options, Rules(options.rules_version, True, True), None, context)
    sites = open_sites(setup)
    if not sites.one_table:
        raise InputError(
            f"PATH: a draft is made from one table, so name one file of {options.path}"
        )
    (table,) = sites.tables
    columns = list(table.columns.values())  # before the survey brings yes and no to one spelling
    plan = plan_by_survey(sites, setup)[1]
    kinds: dict[str, ColumnKind] = {each.name: each.kind for each in plan.columns}
    kinds |= dict.fromkeys(plan.target.names * bool(plan.target.classes), "category")
    owners = identifier_codes(table.find(plan.split.group or None), len(table))[0]
    owners = np.where(owners < 0, -1 - np.arange(len(table)), owners)
    fields, left_out, remarks = [], [], []
    for column in columns:
        if table.key(column.name) == table.key(options.site or ""):
            continue
        name, is_target = column.name, column.name in plan.target.names
        codes = plan.missing_codes.get(name, [])
        field = None
        if name in plan.yes_no and name in kinds:
            field = _boolean(column, table.require(name, "data.path"), plan.yes_no[name])
        elif kinds.get(name) == "category":
            field = _categorical(column, codes, owners, is_target, FEWEST)
            if is_target and field is None:
                field = _categorical(column, codes, owners, is_target, 1)
                remarks.append(f"The classes of {listing([name])} include rare ones.")
        elif name in kinds:
            field = _measured(column, kinds[name], codes)
        if field is None:
            left_out.append(name)
        else:
            fields.append(replace(field, required=field.required and not is_target))
    if left_out:
        why = "as identifiers, dropped, empty or all rare"
        remarks.append(
            f"{counted(len(left_out), 'column')} left out, {why}: {listing(left_out, 99)}"
        )
    if plan.split.group:
        remarks.append(
            f"To keep its rows together, fit with --group {listing([plan.split.group])}."
        )
    for note in setup.notes:
        if note.startswith(WARNING):
            log.warning("%s", note.removeprefix(WARNING))
    log_remarks(table)
    head = _HEAD % ("groups" if plan.split.group else "rows")
    return head + "".join(f"# {remark}\n" for remark in remarks) + _as_yaml(fields)


def _categorical(
    column: Column, codes: list[float], owners: np.ndarray, is_target: bool, fewest: int
) -> Field | None:
    indices, labels = column.labels
    indices = np.where(np.isin(column.parsed.values, codes), -1, indices)
    present = pd.DataFrame({"label": indices, "owner": owners})[indices >= 0]
    spellings: dict[str, Counter[str]] = {}
    for index, count in present.drop_duplicates().label.value_counts().sort_index().items():
        spellings.setdefault(labels[index].casefold(), Counter())[labels[index]] = count
    common = sorted(
        (each for each in spellings.values() if each.total() >= fewest), key=Counter.total
    )
    most = MAX_CATEGORIES if is_target else COMMONEST_CATEGORIES
    listed = in_order(each.most_common(1)[0][0] for each in common[-most:])
    if len(listed) < 1 + is_target:
        return None
    return Field(
        *(column.name, "string", tuple(listed), len(listed) < len(spellings)),
        required=bool((indices >= 0).all()),
        spelling=Spelling(_written(column, indices < 0)),
    )


def _boolean(column: Column, respelt: Column, pair: list[str]) -> Field:
    (own, words), (indices, labels) = column.labels, respelt.labels
    meanings = {(words[a], labels[b]) for a, b in zip(own, indices, strict=True) if a >= 0}
    false, true = (tuple(sorted(word for word, its in meanings if its == each)) for each in pair)
    spelling = Spelling(_written(column, own < 0), true=true, false=false)
    # Rows of no site were not surveyed, and may hold anything.
    is_open = any(its not in pair for _, its in meanings)
    return Field(column.name, "boolean", (), is_open, bool((own >= 0).all()), spelling=spelling)


def _measured(column: Column, kind: ColumnKind, codes: list[float]) -> Field | None:
    """The plainest spelling that reads as many cells as any does, and a range for what it reads."""
    usual = column.dates if kind == "date" else column.numbers
    is_missing = (column.kinds == Cell.BLANK) | np.isin(usual, codes)
    if kind == "date":
        is_missing |= usual >= _NEVER
    rows, written = column.distinct
    texts, options = Texts.of(written), column.table.options.model_copy(update={"date_order": None})

    def read(spelling: Spelling) -> np.ndarray:
        values = (
            spelling.dates(texts, column.name, options)
            if kind == "date"
            else spelling.numbers(texts)
        )
        return np.where(is_missing, np.nan, values[rows])

    def agreement(spelling: Spelling) -> int:
        values = read(spelling)  # the reader alone takes 12% for 0.12
        alike = (np.isclose(values, usual * times, 1e-12, 1e-5) for times in (1, 100))
        return int(np.logical_or(*alike).sum())

    choices = [Spelling(format=pattern) for pattern in _DATE_FORMATS]
    if kind == "number":
        marks = (None, None), (",", None), (None, ","), (",", ".")
        choices = [Spelling(decimal=d, group=g, bare=b) for b in (None, False) for d, g in marks]
        choices = [replace(each, format=column.time_unit) for each in choices]
    is_plain = agreement(choices[0]) == np.isfinite(usual[~is_missing]).sum()
    spelling = choices[0] if is_plain else max(choices, key=agreement)
    values = read(spelling)
    if not len(found := values[~np.isnan(values)]):
        return None
    is_whole = bool((found == np.floor(found)).all())
    if kind == "date":
        kind_name, ends = "date" if is_whole else "datetime", _calendar_ends(found)
    else:
        kind_name, ends = "integer" if is_whole else "number", _round_ends(found, is_whole)
    return Field(
        column.name,
        "number" if column.time_unit else kind_name,
        allow_other=len(found) < int((~is_missing).sum()),
        required=len(found) == len(values),
        minimum=ends[0],
        maximum=ends[1],
        spelling=replace(spelling, missing=_written(column, is_missing)),
    )


def _written(column: Column, is_missing: np.ndarray) -> tuple[str, ...]:
    codes, texts = column.distinct
    return tuple(sorted({texts[code] for code in np.unique(codes[is_missing])} - {""}))


def _round_ends(values: np.ndarray, is_whole: bool) -> tuple[float, float]:
    """Multiples of 1, 2 or 5 times a power of ten, between which all values lie."""
    low, high = float(values.min()), float(values.max())
    least = max((high - low or abs(high) * 5 or 1) / _STEPS, abs(high) * 1e-9, is_whole, 1e-300)
    power = math.floor(math.log10(least))
    digit = next(digit for digit in (1, 2, 5, 10) if digit * 10.0**power >= least)
    step = digit * 10.0**power

    def multiple(times: int) -> float:
        return float(f"{times * digit}e{power}")  # with no trace of binary rounding

    below, above = math.floor(low / step), math.ceil(high / step)
    below -= multiple(below) > low
    above += multiple(above) < high or above == below
    return multiple(below), multiple(above)


def _calendar_ends(days: np.ndarray) -> tuple[float, float]:
    """The starts of years, or of months for under a year."""
    unit = "Y" if np.ptp(days) > 365 else "M"
    first, last = (np.datetime64(math.floor(end), "D") for end in (days.min(), days.max()))
    ends = first.astype(f"datetime64[{unit}]"), last.astype(f"datetime64[{unit}]") + 1
    low, high = (float(end.astype("datetime64[D]").astype(int)) for end in ends)
    return low, high


class _Text(str):
    """A user's text, which goes in quotes so that no reader of YAML takes it for anything else."""


class _Dumper(yaml.SafeDumper):
    pass


_Dumper.add_representer(
    _Text, lambda to, text: to.represent_scalar(to.DEFAULT_SCALAR_TAG, text, '"')
)


def _as_yaml(fields: list[Field]) -> str:
    def quote(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: each if key == "type" else quote(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(quote, value))
        return _Text(value) if isinstance(value, str) else value

    listed = [field.descriptor() for field in fields]
    for each in listed:
        if "missingValues" in each:  # which for other tools replace the empty cell
            each["missingValues"].insert(0, "")
    style = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None, "width": 100}
    return str(yaml.dump(quote({"fields": listed}), Dumper=_Dumper, **style))
