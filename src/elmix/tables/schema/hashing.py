"""Hashes that stand for the categories that only one site has."""

import re
from collections import Counter
from collections.abc import Iterable
from hashlib import blake2b

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from elmix.tables.read.names import fold

_BYTES = 12
_HASH = re.compile(r"#[0-9a-f]{24}")


def hashed(column: str, label: str, match_case: bool) -> str:
    """What stands for a category that only one site has. Anyone can check a guess against it."""
    return "#" + blake2b(_text(column, label, match_case), digest_size=_BYTES).hexdigest()


def keyed_hash(column: str, label: str, match_case: bool, key: bytes) -> str:
    """In the form of `hashed`, but a guess can be checked only with the key."""
    code = HMAC(key, SHA256())
    code.update(_text(column, label, match_case))
    return "#" + code.finalize()[:_BYTES].hex()


def _text(column: str, label: str, match_case: bool) -> bytes:
    text = f"{fold(column)}\0{label if match_case else label.casefold()}"
    return text.encode(errors="surrogatepass")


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
