"""The words that stand for a missing value, in lower case."""

MISSING = frozenset(
    {"", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "\\n"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
# Among labels these are real values: a severity of "none", a result of "-".
_AMONG_NUMBERS = frozenset({"none", "missing", "-", "--", "–", "—", "."})
_LONG_DASHES = frozenset({"---", "----"})
_UNGIVEN = frozenset(
    f"not {word}" for word in ("available", "applicable", "evaluated", "reported", "recorded")
)
# As the Cancer Genome Atlas and Eurostat write them. A flag may say why.
_OF_ARCHIVES = frozenset(
    {f"[{words}]" for words in (*_UNGIVEN, "unknown", "discrepancy")}
    | {"'--", ":", *(f": {flag}" for flag in ("b", "c", "d", "u", "z", "bc", "bu", "cd", "@c"))}
)


def markers(rules_version: int) -> frozenset[str]:
    """In any column."""
    return MISSING | _OF_ARCHIVES if rules_version > 3 else MISSING


def number_markers(rules_version: int) -> frozenset[str]:
    """Those that count only among numbers and dates."""
    usual = _AMONG_NUMBERS | _LONG_DASHES if rules_version > 1 else _AMONG_NUMBERS
    return usual | _UNGIVEN | {"..", "...", "…"} if rules_version > 3 else usual
