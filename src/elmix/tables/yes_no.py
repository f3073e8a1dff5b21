"""The ways to write yes and no, and how a column is brought to one of them."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from elmix.tables.read.cells import Coded, Texts
from elmix.tables.read.table import Cell, Column, Table

# No 1/2, in which either may be the yes.
_WORDS = ["false true", "no yes", "n y", "f t", "nein ja", "non oui", "falsch wahr", "faux vrai"]
PAIRS = [["0", "1"]] + [
    case(words).split() for words in _WORDS for case in (str.lower, str.title, str.upper)
]
_MEANING = {word.casefold(): index for pair in PAIRS for index, word in enumerate(pair)}


def pairs_in(column: Column, rows: np.ndarray) -> set[int] | None:
    """The indices of the `PAIRS` that those rows use. None if they hold anything else."""
    values = column.parsed.values[rows]
    if (np.abs(values - 0.5) > 0.5).any() or (values % 1 > 0).any():  # spares making the labels
        return None
    codes, labels = column.labels
    words = {labels[code] for code in np.unique(codes[rows]) if code >= 0}
    folded = set(map(str.casefold, words))
    # Without its partner, an F may be female and an N north.
    if folded - set(_MEANING) or any(len(folded & {*pair}) == 1 for pair in ("ny", "ft")):
        return None
    return {
        next(i for form in (word, word.casefold()) for i, pair in enumerate(PAIRS) if form in pair)
        for word in words
    }


def as_digits(table: Table, names: Sequence[str]) -> None:
    """For columns that a model knows as 0 and 1, and that here have only words for no and yes."""
    rows = np.arange(len(table))
    for name in names:
        column = table.find(name)
        if column and (column.kinds == Cell.WORD).any() and pairs_in(column, rows):
            respell(table, {name: PAIRS[0]})


def other_words(label: str, known: Collection[str]) -> list[str]:
    """The `known` labels that mean the same yes or no. A lone letter may mean anything."""
    meanings = {word: _MEANING[word.casefold()] for word in known if word.casefold() in _MEANING}
    folded = set(map(str.casefold, meanings))
    is_paired = all(len(folded & {*pair}) != 1 for pair in ("ny", "ft"))
    is_question = len(meanings) == len(known) or not folded & {"0", "1"}  # unlike 0, 1 and 2
    if not (is_paired and is_question) or label.casefold() in ("n", "f", "t"):
        return []
    return [word for word, own in meanings.items() if own == _MEANING.get(label.casefold())]


def respell(table: Table, yes_no: Mapping[str, Sequence[str]]) -> None:
    """`yes_no` has, by column, the words for no and yes. Any other value stays."""
    for name, pair in yes_no.items():
        if (column := table.find(name)) is None:
            continue
        codes, labels = column.labels
        texts = [pair[_MEANING[t.casefold()]] if t.casefold() in _MEANING else t for t in labels]
        merged, distinct = pd.factorize(np.array([*texts, ""], object)[codes])
        held = Coded(merged.astype(np.int32), Texts.of(distinct))
        table.columns[table.key(name)] = Column(table, column.name, held, column.position)
