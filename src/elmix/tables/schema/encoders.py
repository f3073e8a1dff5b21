"""Fits the encoding to the training rows, from totals and one summary of each site."""

from collections import Counter
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from elmix.core.heartbeat import heartbeat
from elmix.core.text import WARNING, counted, in_order, joined, listing, quoted
from elmix.data.messages import CategoryHashes, FeatureSummary
from elmix.errors import InputError
from elmix.federation.agree import agree
from elmix.tables.features import Feature, Target, without_codes
from elmix.tables.notes import Note
from elmix.tables.read.limits import COMMONEST_CATEGORIES, MAX_INPUTS
from elmix.tables.read.names import without_slips
from elmix.tables.read.table import Column
from elmix.tables.scaling import Scale, pool, summarise
from elmix.tables.schema.hashing import hash_lone_labels, hashed, is_hash
from elmix.tables.schema.plan import (
    ColumnPlan,
    PlannedFeature,
)
from elmix.tables.schema.planning import refuse_many_categories
from elmix.tables.schema.rules import Rules
from elmix.tables.sites import Sites
from elmix.tables.splits import Split

if TYPE_CHECKING:
    from elmix.distributed.group import Group
    from elmix.federation.sums import Sums

FEWEST_VALUES = 3  # whose mean and variance may leave a site
FEWEST_ROWS_OF_CATEGORY = 2  # for it to be learnt, and for its name to leave a site
_FLAGGED_SHARE = 0.05  # of missing values, from which the model is told where they are


def fit_encoding(
    sites: Sites,
    splits: list[Split],
    plan: ColumnPlan,
    rules: Rules,
    sums: "Sums",
    notes: list[str],
) -> tuple[list[Feature], Target]:
    """Collective."""
    private = not sites.one_table
    columns = plan.scaled + [feature for feature in plan.features if feature.kind == "category"]
    summaries, tallies = _summarise_sites(splits, columns, plan, rules, private)
    shares = np.column_stack([np.array([len(s.train) for s in splits], np.int64), *tallies])
    total = sites.total(sums, "column counts", shares)
    rows, counts = total.item(0), total[1:].reshape(-1, 3).tolist()
    totals = {column.name: _Totals(*each) for column, each in zip(columns, counts, strict=True)}
    if private and rules.hashes_first:
        summaries = _hash_own_categories(summaries, plan, sums.group)
    return agree(
        sums.group, summaries, lambda sent: _Fitter(sent, rows, totals, plan, rules, notes).fit()
    )


class _Totals(NamedTuple):
    """Of one column, over all sites' training rows."""

    missing: int
    wild: int
    with_times: int  # sites whose dates have times of day


def _summarise_sites(
    splits: list[Split],
    columns: list[PlannedFeature],
    plan: ColumnPlan,
    rules: Rules,
    private: bool,
) -> tuple[dict[str, FeatureSummary], np.ndarray]:
    """Also the (columns, sites, 3) shares of `_Totals`. The scaled columns come first.

    Column by column, so that the sites of one table find the column in the cache.
    """
    fewest, fewest_rows = (FEWEST_VALUES, FEWEST_ROWS_OF_CATEGORY) if private else (1, 1)
    scaled = len(plan.scaled)
    sites = {split.name: FeatureSummary(np.empty((scaled, 3)), {}) for split in splits}
    tallies = np.zeros((len(columns), len(splits), 3), np.int64)
    tables = {split.table for split in splits}
    for index, planned in enumerate(columns):
        heartbeat.beat()
        name, kind, codes = planned.name, planned.kind, plan.missing_codes.get(planned.name, [])
        by_table = {table: table.require(name, "data.path") for table in tables}
        for split, tally in zip(splits, tallies[index], strict=True):
            site, column, rows = sites[split.name], by_table[split.table], split.train
            if kind == "category":
                counts = count_labels(column, rows)
                common = {label: n for label, n in counts.items() if n >= fewest_rows}
                site.categories[name] = _commonest(common) if rules.trims_categories else common
                tally[0] = len(rows) - sum(counts.values())
                continue
            values = (column.dates if kind == "date" else column.numbers)[rows]
            *moments, missing, wild = summarise(without_codes(values, codes), fewest)
            site.moments[index] = moments
            tally[:] = missing, wild, kind == "date" and (values > np.floor(values)).any()
    return sites, tallies


def _hash_own_categories(
    summaries: dict[str, FeatureSummary], plan: ColumnPlan, group: "Group"
) -> dict[str, FeatureSummary]:
    """Collective: the summaries, with a hash in place of each category that no other site has."""
    match_case = {feature.name: feature.match_case for feature in plan.features}

    def hashes_of(site: FeatureSummary) -> CategoryHashes:
        return CategoryHashes(
            {
                name: sorted({hashed(name, label, match_case[name]) for label in counts})
                for name, counts in site.categories.items()
            }
        )

    def at_several(sent: dict[str, CategoryHashes]) -> list[str]:
        sites = Counter(h for site in sent.values() for part in site.hashes.values() for h in part)
        return sorted(each for each, count in sites.items() if count > 1)

    def renamed(name: str, counts: dict[str, int]) -> dict[str, int]:
        merged: Counter[str] = Counter()
        for label, count in counts.items():
            its_hash = hashed(name, label, match_case[name])
            merged[label if its_hash in shared else its_hash] += count
        return dict(sorted(merged.items()))  # the order of the labels would hint at them

    own = {name: hashes_of(site) for name, site in summaries.items()}
    shared = set(agree(group, own, at_several))
    return {
        key: replace(site, categories={n: renamed(n, c) for n, c in site.categories.items()})
        for key, site in summaries.items()
    }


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
    spellings: dict[str, list[str]] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        spellings.setdefault(label if match_case else label.casefold(), []).append(label)
    refuse_many_categories(name, len(spellings))
    if merged := [labels for labels in spellings.values() if len(labels) > 1]:
        start = f"{WARNING}in column {quoted(name)}, spellings"
        end = "count as one value; data.categories keeps them apart"
        shown = f"{start} such as {listing(merged[0], 3)} {end}"
        notes.append(Note(shown, f"{start} that differ in letter case {end}"))
    bare: dict[str, list[str]] = {}
    if not match_case:
        for label, *_ in spellings.values():
            bare.setdefault(without_slips(label), []).append(label)
    if twins := [labels for labels in bare.values() if len(labels) > 1]:
        start, end = f"{WARNING}in column {quoted(name)}, values", "count as different values"
        kept = f"{start} that differ by a full stop or by the width of their letters {end}"
        notes.append(Note(f"{start} as alike as {listing(twins[0], 3)} {end}", kept))
    return in_order(labels[0] for labels in spellings.values())


class _Fitter:
    def __init__(
        self,
        summaries: dict[str, FeatureSummary],
        rows: int,
        totals: dict[str, _Totals],
        plan: ColumnPlan,
        rules: Rules,
        notes: list[str],
    ) -> None:
        self.names, self.sites = list(summaries), list(summaries.values())
        self.rows, self.totals, self.plan, self.rules, self.notes = rows, totals, plan, rules, notes
        moments = np.stack([site.moments for site in self.sites], 1)  # (columns, sites, 3)
        self.moments = dict(zip((column.name for column in plan.scaled), moments, strict=True))
        self.missing: dict[str, int] = {}
        self.rare: dict[str, int] = {}
        self.wild: dict[str, int] = {}
        self.absurd: dict[str, list[str]] = {}
        self.constant: list[str] = []
        self.scarce: list[str] = []

    def fit(self) -> tuple[list[Feature], Target]:
        fitted = [
            self.category(planned) if planned.kind == "category" else self.measure(planned)
            for planned in self.plan.features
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
        if scale is None or not scale.scale:
            (self.scarce if scale is None else self.constant).append(name)
            del self.missing[name]
            return None
        cycles = []
        if planned.kind == "date":
            shown = scale.scale > 14, scale.scale > 1, self.totals[name].with_times
            cycles = list(compress(("year", "week", "day"), shown))
        flag = self.missing[name] >= _FLAGGED_SHARE * self.rows
        feature = Feature(name, planned.kind, scale.centre, scale.scale, flag, cycles)
        codes = self.plan.missing_codes.get(name, [])
        return replace(feature, linear_up_to=self.rules.linear_up_to, missing_codes=codes)

    def category(self, planned: PlannedFeature) -> Feature | None:
        name = planned.name
        counts: Counter[str] = Counter()
        for site in self.sites:
            counts.update(site.categories[name])
        counts = Counter({label: n for label, n in counts.items() if n >= FEWEST_ROWS_OF_CATEGORY})
        counts = Counter(_commonest(counts)) if self.rules.trims_categories else counts
        missing = self.totals[name].missing
        labels = merge_labels(name, counts, planned.match_case, self.notes)
        if not labels or (len(labels) == 1 and counts.total() == self.rows):
            (self.constant if labels else self.scarce).append(name)
            return None
        self.missing[name], self.rare[name] = missing, self.rows - missing - counts.total()
        if self.names != [""]:  # a table with no sites is nobody's own
            by_site = [site.categories[name] for site in self.sites]
            labels = hash_lone_labels(name, labels, by_site, planned.match_case)
        return Feature(name, "category", categories=labels, match_case=planned.match_case)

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
        self.missing[name], self.wild[name], _ = self.totals[name]
        if (scale := pool(self.moments[name])) is None:
            return None
        for site in scale.absurd:
            self.absurd.setdefault(self.names[site], []).append(name)
        return scale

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
        if any((own := {f.name: sum(map(is_hash, f.categories)) for f in features}).values()):
            add(f"categories that only one site has are saved as hashes: {_by_column(own)}")
        if any(self.missing.values()):
            add(f"filled in missing values of training rows: {_by_column(self.missing)}")
        if any(self.rare.values()):
            add(f"values too rare for a category counted as missing: {_by_column(self.rare)}")
        if self.constant:
            add(f"left out because they are constant: {listing(self.constant)}")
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
