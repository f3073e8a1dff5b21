"""The file's inputs: each raw column's name, and what its values stand for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import inf, isnan, nan

import numpy as np
import pandas as pd

from elmix.tables.agreed.schema import number_label
from elmix.tables.agreed.spelling import FALSE, TRUE, Spelling
from elmix.tables.encoding import RowEncoder
from elmix.tables.features import Feature
from elmix.tables.read.dates import parse_date
from elmix.tables.read.names import tidy
from elmix.tables.read.numbers import parse_number
from elmix.tables.yes_no import PAIRS

_UNSEEN = "\U0010fffd"  # a text that no table has
_LONGEST = 8000  # letters of a pattern, far beyond which RE2 slows down and complains
_NO_YEARS = 1, 1000, 2999, 3000, 4712, 9999
_SPACE = r"[\s\x{a0}]"


@dataclass(frozen=True)
class RawColumn:
    name: str | None  # none if the site's map says that it is absent
    feature: Feature
    # Of numbers and dates.
    codes: dict[float, float] = field(default_factory=dict)  # values that stand for others, or NaN
    limits: tuple[float, float] = (-inf, inf)
    whole_days: bool = False
    # Of categories, whose index is −1 where the value is missing.
    patterns: dict[int, str] = field(default_factory=dict)  # in RE2's syntax, by index
    unseen: int = -1  # the index of all other text


def raw_columns(encoder: RowEncoder, features: Sequence[Feature]) -> list[RawColumn]:
    """`features` are the encoder's, with the labels that the file may hold."""
    categories = [each for each in features if each.kind == "category"]
    found = dict(zip((f.name for f in categories), _read_back(encoder, categories), strict=True))
    return [
        _category(encoder, each, found[each.name])
        if each.name in found
        else _measure(encoder, each)
        for each in features
    ]


def _name(encoder: RowEncoder, feature: Feature) -> str | None:
    own = encoder.site_map.of(feature.name)
    return None if own.absent else tidy(own.column or feature.name)


def _spelling(encoder: RowEncoder, feature: Feature) -> Spelling:
    agreed = encoder.schema and encoder.schema.find(feature.name)
    return encoder.site_map.spelling_of(feature.name, agreed.spelling if agreed else Spelling())


def _missing_words(encoder: RowEncoder, feature: Feature) -> list[str]:
    return [*encoder.read_options.missing, *(_spelling(encoder, feature).missing or ())]


def _measure(encoder: RowEncoder, feature: Feature) -> RawColumn:
    def value(text: str) -> float:
        readings = parse_date(text) if feature.kind == "date" else parse_number(text)
        return next((each for each in readings if not isnan(each)), nan)

    missing = [*feature.missing_codes, *map(value, _missing_words(encoder, feature))]
    missing += _placeholders(encoder, feature) if feature.kind == "date" else []
    codes = dict.fromkeys(missing, nan)
    for given, meant in encoder.site_map.of(feature.name).codes.items():
        codes[value(given)] = nan if value(meant) in missing else value(meant)
    column = RawColumn(_name(encoder, feature), feature, {k: v for k, v in codes.items() if k == k})
    if not (agreed := encoder.schema and encoder.schema.find(feature.name)):
        return column
    if encoder.clips and agreed.minimum is not None and agreed.maximum is not None:
        column = replace(column, limits=(agreed.minimum, agreed.maximum))
    return replace(column, whole_days=feature.kind == "date" and agreed.type != "datetime")


def _placeholders(encoder: RowEncoder, feature: Feature) -> list[float]:
    """Those of the usual dates for none that this run takes for missing."""
    dates = [f"{year:04}-{day}" for year in _NO_YEARS for day in ("01-01", "12-31")]
    table = replace(encoder, features=[feature]).open({_name(encoder, feature) or "?": dates})
    is_missing = np.isnan(table.require(feature.name, "rows").dates)
    return np.array(dates, "datetime64[D]")[is_missing].astype(float).tolist()


def _texts(encoder: RowEncoder, feature: Feature) -> list[str]:
    """All that may mean something else than an unseen value does."""
    spelling = _spelling(encoder, feature)
    words = [label for label in feature.categories if label is not None]
    words += [number_label(value) for word in words if not isnan(value := parse_number(word)[0])]
    words += ["", *_missing_words(encoder, feature), *encoder.site_map.of(feature.name).codes]
    words += [*(spelling.true or TRUE), *(spelling.false or FALSE), *sum(PAIRS, [])]  # noqa: RUF017
    return sorted({form for word in words for form in (word, word.upper(), word.casefold())})


def _read_back(encoder: RowEncoder, features: Sequence[Feature]) -> Iterator[dict[str, int]]:
    """For each feature, its texts' indices. `predict`'s reader finds them, so the two agree."""
    texts = {each.name: [_UNSEEN, *_texts(encoder, each)] for each in features}
    shared = defaultdict[str, list[str]](list)  # a map may read one column for several fields
    for each in features:
        shared[_name(encoder, each) or each.name] += texts[each.name]
    if not shared:
        return
    frame = pd.DataFrame({name: pd.Series(its, dtype=object) for name, its in shared.items()})
    table = replace(encoder, features=list(features)).open(frame)
    for each in features:
        indices = each.indices(table.require(each.name, "rows")).tolist()
        yield dict(zip(shared[_name(encoder, each) or each.name], indices, strict=False))


def _category(encoder: RowEncoder, feature: Feature, indices: dict[str, int]) -> RawColumn:
    alike, unseen = defaultdict[str, dict[str, int]](dict), indices[_UNSEEN]
    for text, index in indices.items():
        alike[text.casefold()][text] = index
    patterns = defaultdict[int, list[str]](list)
    for spellings in alike.values():
        if len(found := set(spellings.values())) == 1:  # so letter case does not count
            texts = {text.lower() if text.isascii() else text for text in spellings}
            patterns[found.pop()].append(f"(?i:{_pattern(texts)})")
        else:
            for text, index in spellings.items():
                patterns[index].append(_pattern([text]))
    joined = {index: "|".join(each) for index, each in patterns.items() if index != unseen}
    return RawColumn(_name(encoder, feature), feature, patterns=joined, unseen=unseen)


def _pattern(texts: Iterable[str]) -> str:
    """Also with other spaces or accents as separate marks, and 1 as 1.0."""
    forms = {unicodedata.normalize(form, text) for text in texts for form in ("NFC", "NFD")}
    return "|".join(
        f"{_SPACE}+".join(map(_escaped, form.split(" ")))
        + r"(?:\.0+)?" * bool(re.fullmatch(r"-?\d+", form))
        for form in sorted(forms)
    )


def _escaped(text: str) -> str:
    return "".join(each if each.isalnum() else rf"\x{{{ord(each):x}}}" for each in text)


def any_of(patterns: Sequence[str]) -> list[str]:
    """Patterns of a whole cell, with any spaces around it. It fits one if it is any of those."""
    count = 1 + sum(map(len, patterns)) // _LONGEST
    return [
        f"{_SPACE}*(?:{'|'.join(patterns[n::count]) or _UNSEEN}){_SPACE}*" for n in range(count)
    ]
