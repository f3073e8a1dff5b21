"""Fits the encoding to the training rows, from totals and perhaps a summary of each site."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from elmix.core.heartbeat import heartbeat
from elmix.core.text import WARNING, counted, in_order, joined, listing, quoted
from elmix.data.messages import AbsurdColumns, CategoryHashes, FeatureSummary
from elmix.errors import InputError
from elmix.federation.agree import agree
from elmix.tables.features import Feature, Target, without_codes
from elmix.tables.notes import Note
from elmix.tables.read.dates import is_month_and_number
from elmix.tables.read.limits import COMMONEST_CATEGORIES, MAX_INPUTS
from elmix.tables.read.names import fold, without_slips
from elmix.tables.read.table import Column
from elmix.tables.scale_totals import pool_totals
from elmix.tables.scaling import Scale, pool, summarise
from elmix.tables.schema.category_totals import total_categories
from elmix.tables.schema.hashing import hash_lone_labels, hashed, is_hash
from elmix.tables.schema.plan import ColumnPlan, PlannedFeature
from elmix.tables.schema.planning import refuse_many_categories
from elmix.tables.schema.rules import Rules
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites
from elmix.tables.splits import Split

if TYPE_CHECKING:
    from elmix.data.federation import OwnCategories

FEWEST_VALUES = 3  # whose mean and variance may leave a site
FEWEST_ROWS_OF_CATEGORY = 2  # for it to be learnt, and for its name to leave a site
_FLAGGED_SHARE = 0.05  # of missing values, from which the model is told where they are


def fit_encoding(
    sites: Sites, splits: list[Split], plan: ColumnPlan, setup: Setup
) -> tuple[list[Feature], Target, dict[str, "OwnCategories"], dict[str, AbsurdColumns]]:
    """Collective. Also what only a hosted site knows: its own categories and absurd columns."""
    sums, private = setup.context.sums, not sites.one_table
    whole = plan
    if setup.schema is not None:  # which lists the categories, so none is counted
        plan = replace(plan, features=[f for f in plan.features if f.kind != "category"])
    summaries, tallies = _summarise_sites(splits, plan, setup.rules, private)
    total = sites.total(sums, "column counts", tallies)

    def fit(pooled: _Pooled) -> tuple[list[Feature], Target]:
        return _Fitter(pooled, total, plan, setup).fit(whole.features)

    if not setup.rules.totals_only:
        if is_hashed := private and setup.rules.hashes_first and setup.schema is None:
            summaries = _hash_own_categories(summaries, plan, setup)
        features, target = agree(sums.group, summaries, lambda sent: fit(_pool(sent, plan)))
        if is_hashed:
            _warn_of_own_spellings(features, splits)
        return features, target, {}, {}
    measured = [column.name for column in plan.columns if column.kind != "category"]
    moments = np.array([[s.moments[name] for name in measured] for s in summaries.values()], float)
    found, is_absurd = pool_totals(moments.reshape(len(splits), len(measured), 3), sites, sums)
    scales = dict(zip(measured, found, strict=True))
    by_site = {name: site.categories for name, site in summaries.items()}
    categories = total_categories(by_site, splits, plan, sites, sums)
    absurd = {
        name: AbsurdColumns(list(compress(measured, flags)))
        for name, flags in zip(summaries, is_absurd, strict=True)
    }
    features, target = agree(
        sums.group, absurd, lambda sent: fit(_Pooled(scales, sent, categories.counts, None))
    )
    own = categories.own(features)
    features = list(map(categories.without_tokens, features))
    if setup.schema is None:
        _warn_of_own_spellings(features, splits)
    return features, target, own, absurd


class _Pooled(NamedTuple):
    """What the encoding is fitted to."""

    scales: dict[str, Scale | None]  # by column of numbers or dates
    absurd: dict[str, AbsurdColumns]  # by site, for every site
    categories: dict[str, Counter[str]]  # by column, the rows of each value
    by_site: list[FeatureSummary] | None  # if rank 0 has them, and so hashes the lone values


def _pool(sent: dict[str, FeatureSummary], plan: ColumnPlan) -> _Pooled:
    names, sites = list(sent), list(sent.values())
    pooled = _Pooled({}, {name: AbsurdColumns([]) for name in names}, {}, sites)
    for column in plan.columns:
        name = column.name
        if column.kind == "category":
            pooled.categories[name] = add_counts(site.categories[name] for site in sites)
            continue
        scale = pooled.scales[name] = pool(np.array([site.moments[name] for site in sites], float))
        for site in scale.absurd if scale else ():
            pooled.absurd[names[site]].names.append(name)
    return pooled


def _warn_of_own_spellings(features: list[Feature], splits: list[Split]) -> None:
    """Rank 0 compares only the values that are named, so each site compares its own with those."""
    for feature in (feature for feature in features if feature.kind == "category"):
        name, key = feature.name, str if feature.match_case else str.casefold
        named = {key(label): label for label in feature.categories if label is not None}
        for split in splits:
            labels = count_labels(split.table.require(name, "data.path"), split.train)
            counts = Counter({label: n for label, n in labels.items() if key(label) not in named})
            if not (lone := set(counts)):
                continue
            counts.update(named.values())
            spellings = _spellings(counts, feature.match_case)
            for text, _, alike in _doubts(name, spellings, feature.match_case):
                # Two values that are both too rare to count do no harm.
                kept = (g for g in alike if any(c not in lone or counts[c] > 1 for c in g))
                if cell := next((c for group in kept for c in group if c in lone), None):
                    split.table.remark(text, text, cell)


class _Totals(NamedTuple):
    """Of one column, over all sites' training rows."""

    rows: int
    missing: int
    wild: int
    with_times: int  # sites whose dates have times of day
    varied: int  # sites at which the column has several values, in any rows


def _summarise_sites(
    splits: list[Split], plan: ColumnPlan, rules: Rules, private: bool
) -> tuple[dict[str, FeatureSummary], np.ndarray]:
    """Also the shares of `_Totals`. Column by column, which keeps a shared one in the cache."""
    fewest, fewest_rows = (FEWEST_VALUES, FEWEST_ROWS_OF_CATEGORY) if private else (1, 1)
    sites = {split.name: FeatureSummary({}, {}) for split in splits}
    tallies = np.zeros((len(splits), len(plan.columns), len(_Totals._fields)), np.int64)
    tables = {split.table for split in splits}
    for index, planned in enumerate(plan.columns):
        heartbeat.beat()
        name, kind, codes = planned.name, planned.kind, plan.missing_codes.get(planned.name, [])
        by_table = {table: table.require(name, "data.path") for table in tables}
        for split, tally in zip(splits, tallies[:, index], strict=True):
            site, column, rows = sites[split.name], by_table[split.table], split.train
            if kind == "category":
                counts = count_labels(column, rows)
                common = {label: n for label, n in counts.items() if n >= fewest_rows}
                site.categories[name] = _commonest(common) if rules.trims_categories else common
                tally[:2] = len(rows), len(rows) - sum(counts.values())
                tally[-1] = len(counts) > 1 or _varies(column.labels[0], split)
                continue
            whole = column.dates if kind == "date" else column.numbers
            values = whole[rows]
            *site.moments[name], missing, wild = summarise(without_codes(values, codes), fewest)
            has_times = kind == "date" and (values > np.floor(values)).any()
            is_varied = site.moments[name][2] > 0 or _varies(whole, split)
            tally[:] = len(rows), missing, wild, has_times, is_varied
    return sites, tallies


def _varies(values: np.ndarray, split: Split) -> bool:
    """A gap counts as a value."""
    return len(np.unique(values[np.r_[split.train, split.heldout, split.spare]])) > 1


def _hash_own_categories(
    summaries: dict[str, FeatureSummary], plan: ColumnPlan, setup: Setup
) -> dict[str, FeatureSummary]:
    """Collective: the summaries, with a hash in place of each category that no other site has."""
    match_case = {feature.name: feature.match_case for feature in plan.features}

    def hashes(name: str, labels: Iterable[str]) -> list[str]:
        return [hashed(name, label, match_case[name]) for label in labels]

    def at_several(sent: dict[str, CategoryHashes]) -> list[str]:
        sites = Counter(h for site in sent.values() for part in site.hashes.values() for h in part)
        return sorted(each for each, count in sites.items() if count > 1)

    def renamed(name: str, counts: dict[str, int]) -> dict[str, int]:
        pairs = zip(counts, hashes(name, counts), strict=True)
        merged = add_counts({label if h in shared else h: counts[label]} for label, h in pairs)
        return dict(sorted(merged.items()))  # the order of the labels would hint at them

    own = {
        key: CategoryHashes({n: sorted(set(hashes(n, c))) for n, c in site.categories.items()})
        for key, site in summaries.items()
    }
    shared = set(agree(setup.context.group, own, at_several))
    return {
        key: replace(site, categories={n: renamed(n, c) for n, c in site.categories.items()})
        for key, site in summaries.items()
    }


def add_counts(parts: Iterable[dict[str, int]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for part in parts:
        total.update(part)
    return total


def count_labels(column: Column, rows: np.ndarray) -> dict[str, int]:
    codes, labels = column.labels
    present, counts = np.unique(codes[rows], return_counts=True)
    pairs = zip(present.tolist(), counts.tolist(), strict=True)
    return {labels[code]: count for code, count in pairs if code >= 0}


def _commonest(counts: dict[str, int]) -> dict[str, int]:
    labels = sorted(counts, key=lambda label: (-counts[label], label))[:COMMONEST_CATEGORIES]
    return {label: counts[label] for label in labels}


def merge_labels(name: str, counts: Counter[str], match_case: bool, notes: list[str]) -> list[str]:
    """In order. Spellings that differ only in letter case become the commonest one."""
    spellings = _spellings(counts, match_case)
    refuse_many_categories(name, len(spellings))
    notes += [Note(shown, kept) for kept, shown, _ in _doubts(name, spellings, match_case)]
    return in_order(labels[0] for labels in spellings)


def _spellings(counts: Counter[str], match_case: bool) -> list[list[str]]:
    """Those of each value, with the commonest first."""
    spellings: dict[str, list[str]] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        spellings.setdefault(label if match_case else label.casefold(), []).append(label)
    return list(spellings.values())


def _doubts(
    name: str, spellings: list[list[str]], match_case: bool
) -> Iterator[tuple[str, str, list[list[str]]]]:
    """Each warning without an example and with one, and the groups of labels that are alike."""
    if merged := [labels for labels in spellings if len(labels) > 1]:
        start = f"{WARNING}in column {quoted(name)}, spellings"
        end = "count as one value; data.categories keeps them apart"
        shown = f"{start} such as {listing(merged[0], 3)} {end}"
        yield f"{start} that differ in letter case {end}", shown, merged
    bare: dict[str, list[str]] = {}
    if not match_case:
        for label, *_ in spellings:
            bare.setdefault(without_slips(label), []).append(label)
    if twins := [labels for labels in bare.values() if len(labels) > 1]:
        start, end = f"{WARNING}in column {quoted(name)}, values", "count as different values"
        kept = f"{start} that differ by a full stop or by the width of their letters {end}"
        yield kept, f"{start} as alike as {listing(twins[0], 3)} {end}", twins


class _Fitter:
    def __init__(self, pooled: _Pooled, total: np.ndarray, plan: ColumnPlan, setup: Setup) -> None:
        self.names, self.pooled = list(pooled.absurd), pooled
        self.plan, self.rules, self.notes = plan, setup.rules, setup.notes
        self.schema = setup.schema
        self.totals = {c.name: _Totals(*total[i].tolist()) for i, c in enumerate(plan.columns)}
        self.missing: dict[str, int] = {}
        self.rare: dict[str, int] = {}
        self.wild: dict[str, int] = {}
        self.absurd: dict[str, list[str]] = {}
        self.constant: list[str] = []
        self.scarce: list[str] = []

    def fit(self, columns: list[PlannedFeature]) -> tuple[list[Feature], Target]:
        fitted = [
            self.category(planned) if planned.kind == "category" else self.measure(planned)
            for planned in columns
        ]
        features, target = [feature for feature in fitted if feature is not None], self.target()
        self.describe(features)
        if not features:
            causes = "".join(f"; {n.removeprefix(WARNING)}" for n in self.notes if "left out" in n)
            raise InputError(f"data.path: no column is left to predict from{causes}")
        if (width := sum(feature.width for feature in features)) > MAX_INPUTS:
            widest = max(features, key=lambda feature: feature.width)
            raise InputError(
                f"the columns make {width:,} inputs, and the limit is {MAX_INPUTS:,}; leave out"
                f" those with many categories, such as {quoted(widest.name)}, with data.drop"
            )
        return features, target

    def measure(self, planned: PlannedFeature) -> Feature | None:
        name = planned.name
        scale = self._scale(name)
        if scale and not scale.scale and (tick := self._tick(planned, scale.centre)):
            del self.missing[name]
            return Feature(name, "category", categories=[tick])
        if scale is None or not scale.scale:
            (self.scarce if scale is None else self.constant).append(name)
            del self.missing[name]
            return None
        cycles = []
        if planned.kind == "date":
            shown = scale.scale > 14, scale.scale > 1, self.totals[name].with_times
            cycles = list(compress(("year", "week", "day"), shown))
        flag = self.missing[name] >= _FLAGGED_SHARE * self.totals[name].rows
        feature = Feature(name, planned.kind, scale.centre, scale.scale, flag, cycles)
        codes = self.plan.missing_codes.get(name, [])
        return replace(feature, linear_up_to=self.rules.linear_up_to, missing_codes=codes)

    def _tick(self, planned: PlannedFeature, value: float) -> str:
        """The label of a number that is there or not, as the 1 of a box that was ticked."""
        has_gaps = self.missing[planned.name] >= FEWEST_ROWS_OF_CATEGORY
        is_short = math.isclose(short := float(f"{value:.9g}"), value, rel_tol=1e-13)
        is_tick = self.rules.knows_labels and planned.kind == "number" and has_gaps and is_short
        # The cells of a duration are not written as its number.
        is_tick &= fold(planned.name) not in self.plan.units
        return np.format_float_positional(short + 0.0, trim="-") if is_tick else ""

    def category(self, planned: PlannedFeature) -> Feature | None:
        name = planned.name
        if self.schema is not None and (field := self.schema.find(name)):
            return Feature(name, "category", categories=[*field.labels], match_case=True)
        counts = self.pooled.categories[name]
        counts = Counter({label: n for label, n in counts.items() if n >= FEWEST_ROWS_OF_CATEGORY})
        counts = Counter(_commonest(counts)) if self.rules.trims_categories else counts
        rows, missing, *_ = self.totals[name]
        labels = merge_labels(name, counts, planned.match_case, self.notes)
        if not planned.match_case and 2 * sum(map(is_month_and_number, labels)) > len(labels):
            self.notes.append(
                f"{WARNING}column {quoted(name)} has months with a number that may be a year or a"
                " day, so it counts as categories and not as dates; write the year with four"
                " digits, or name the column in data.categories"
            )
        if not labels or (len(labels) == 1 and counts.total() == rows):
            (self.constant if labels else self.scarce).append(name)
            return None
        self.missing[name], self.rare[name] = missing, rows - missing - counts.total()
        if self.pooled.by_site and self.names != [""]:  # a table with no sites is nobody's own
            by_site = (site.categories[name] for site in self.pooled.by_site)
            labels = hash_lone_labels(name, labels, by_site, planned.match_case)
        return Feature(name, "category", categories=[*labels], match_case=planned.match_case)

    def target(self) -> Target:
        planned, centres, scales = self.plan.target, [], []
        for name in planned.scaled:
            if (scale := self._scale(name)) is None:
                raise InputError(
                    f"no site has the {FEWEST_VALUES} training rows that it takes to share a"
                    f" summary of {quoted(name)}: {listing(self.names)}; put them in one table"
                )
            if not scale.scale:
                self.notes.append(f"{WARNING}the target {quoted(name)} has only one value")
            centres.append(scale.centre)
            scales.append(scale.scale or 1.0)
        known = self.plan.missing_codes
        codes = {name: known[name] for name in planned.names if name in known}
        return Target(planned.names, centres, scales, planned.classes, planned.match_case, codes)

    def _scale(self, name: str) -> Scale | None:
        _, self.missing[name], self.wild[name], *_ = self.totals[name]
        for site, columns in self.pooled.absurd.items():
            if name in columns.names:
                self.absurd.setdefault(site, []).append(name)
        return self.pooled.scales[name]

    def describe(self, features: list[Feature]) -> None:
        add = self.notes.append
        inputs = counted(sum(feature.width for feature in features), "input")
        add(f"features: {counted(len(features), 'column')}, which make {inputs}")
        for kind, title in (("number", "numbers"), ("date", "dates"), ("category", "categories")):
            shown = [
                quoted(f.name) + (f" ({len(f.categories)})" if f.categories else "")
                for f in features
                if f.kind == kind
            ]
            if shown:
                add(f"  {title}: {joined(shown, 30)}")
        if any(
            (
                own := {f.name: sum(is_hash(c or "") for c in f.categories) for f in features}
            ).values()
        ):
            how = "in that site's model alone" if self.rules.totals_only else "as hashes"
            add(f"categories that only one site has are saved {how}: {_by_column(own)}")
        if any(self.missing.values()):
            add(f"filled in missing values of training rows: {_by_column(self.missing)}")
        if any(self.rare.values()):
            add(f"values too rare for a category counted as missing: {_by_column(self.rare)}")
        varied = [n for n in self.constant if self.totals[n].varied or self.totals[n].missing]
        if constant := [name for name in self.constant if name not in varied]:
            add(f"left out because they are constant: {listing(constant)}")
        if varied:
            add(
                f"{WARNING}left out because their training rows have one value, though others"
                f" have none or another: {listing(varied)}; data.categories may keep one"
            )
        if self.scarce:
            add(f"{WARNING}left out because each site has too few values: {listing(self.scarce)}")
        if any(self.wild.values()):
            add(f"values far from all others had no say in the scaling: {_by_column(self.wild)}")
        if self.absurd:
            sites = [f"{quoted(s)} (in {listing(names, 3)})" for s, names in self.absurd.items()]
            add(
                f"{WARNING}sites whose values are far from all others had no say in the scaling;"
                f" check their units: {joined(sites, 5)}"
            )


def _by_column(counts: dict[str, int]) -> str:
    largest = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    return joined([f"{counts[name]:,} in {quoted(name)}" for name in largest], 6)
