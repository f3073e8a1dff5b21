"""Hashes that stand for the categories that only one site has."""

import re
from collections import Counter
from collections.abc import Iterable
from hashlib import blake2b

from elmix.tables.read.names import fold

_HASH = re.compile(r"#[0-9a-f]{24}")


def hashed(column: str, label: str, match_case: bool, key: bytes = b"") -> str:
    """What stands for a category that only one site has. With no `key`, a guess can be checked."""
    text = f"{fold(column)}\0{label if match_case else label.casefold()}"
    return "#" + blake2b(text.encode(errors="surrogatepass"), digest_size=12, key=key).hexdigest()


def is_hash(label: str) -> bool:
    return bool(_HASH.fullmatch(label))


def hash_lone_labels(
    column: str, labels: list[str], by_site: Iterable[Iterable[str]], match_case: bool
) -> list[str]:
    """`labels` in the same order, with a hash for each that just one of the sites has."""
    key = str if match_case else str.casefold
    sites = Counter(label for own in by_site for label in set(map(key, own)))
    return [
        label if sites[key(label)] > 1 or is_hash(label) else hashed(column, label, match_case)
        for label in labels
    ]
