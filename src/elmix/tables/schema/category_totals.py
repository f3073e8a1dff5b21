"""The rows of each category at all sites, of which only those that several sites have are named."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from cryptography.hazmat.primitives.hashes import SHA256, Hash

from elmix.federation.overlap import at_several_sites
from elmix.federation.union import Key, Union
from elmix.tables.features import Feature
from elmix.tables.schema.hashing import keyed_hash
from elmix.tables.schema.plan import ColumnPlan
from elmix.tables.sites import Sites
from elmix.tables.splits import Split

if TYPE_CHECKING:
    from elmix.data.federation import OwnCategories
    from elmix.federation.sums import Sums

ByColumn = dict[str, dict[str, int]]  # the rows of each label
_KEY_ROWS = 1000  # from which a site's own key is made


@dataclass(frozen=True)
class CategoryTotals:
    """A lone value is counted under a token: its hash under a key that never leaves its site."""

    counts: dict[str, Counter[str]]  # by column, the rows of each label or token
    tokens: set[tuple[str, str]]  # of all sites, with their columns
    lone: dict[str, dict[tuple[str, str], str]]  # by hosted site, the label behind each of its own

    def without_tokens(self, feature: Feature) -> Feature:
        labels = [None if (feature.name, c) in self.tokens else c for c in feature.categories]
        return replace(feature, categories=labels)

    def own(self, features: list[Feature]) -> dict[str, "OwnCategories"]:
        """By hosted site, from features that still have their tokens."""
        indices = {(f.name, c): index for f in features for index, c in enumerate(f.categories)}
        own: dict[str, OwnCategories] = {}
        for site, labels in self.lone.items():
            for (name, token), label in labels.items():
                if (name, token) in indices:
                    own.setdefault(site, {}).setdefault(name, {})[label] = indices[name, token]
        return own


def total_categories(
    by_site: dict[str, ByColumn], splits: list[Split], plan: ColumnPlan, sites: Sites, sums: "Sums"
) -> CategoryTotals:
    """Collective. Neither the tokens nor the counts depend on the run's secret or on the ranks."""
    match_case = {f.name: f.match_case for f in plan.features if f.kind == "category"}
    if not match_case:
        return CategoryTotals({}, set(), {})

    def value(name: str, label: str) -> Key:
        return name, label if match_case[name] else label.casefold()

    rows = {
        site: {(name, label): n for name, counts in columns.items() for label, n in counts.items()}
        for site, columns in by_site.items()
    }
    values = [{value(*each) for each in own} for own in rows.values()]
    # A table with no sites is nobody's own.
    named = set().union(*values) if sites.is_dealt else at_several_sites(sums, values)
    share: Counter[Key] = Counter()
    lone: dict[str, dict[tuple[str, str], str]] = {}
    for split in splits if sites.has_say(sums.group) else ():
        own, key = rows[split.name], b""
        for (name, label), number in own.items():
            if value(name, label) in named:
                share[name, label, False] += number
                continue
            key = key or _own_key(split, plan)
            token = keyed_hash(name, label, match_case[name], key)
            lone.setdefault(split.name, {}).setdefault((name, token), label)
            share[name, token, True] += number
    total = Union(sums).total("categories", share)
    counts = {name: Counter[str]() for name in match_case}
    for (name, label, _), number in total.items():
        counts[name][label] += number
    return CategoryTotals(counts, {(name, c) for name, c, is_token in total if is_token}, lone)


def _own_key(split: Split, plan: ColumnPlan) -> bytes:
    """Only whoever has the site's rows can make it, and the site makes the same again later."""
    key, rows = Hash(SHA256()), split.train[:_KEY_ROWS]
    key.update(ascii(split.name).encode())
    kinds = dict.fromkeys(plan.target.names, "category") | {c.name: c.kind for c in plan.columns}
    for name, kind in kinds.items():
        column = split.table.require(name, "data.path")
        if kind == "category":
            codes, labels = column.labels
            key.update(
                ascii([code >= 0 and labels[code] for code in codes[rows].tolist()]).encode()
            )
        else:
            values = (column.dates if kind == "date" else column.numbers)[rows]
            key.update((np.nan_to_num(values) + 0.0).astype("<f8").tobytes())
    return key.finalize()
