"""Random streams named by their purpose, so that none depends on the rank that draws it."""

from hashlib import blake2b


def derive_seed(seed: int, *purpose: str | int) -> int:
    """A 63-bit seed, such as `derive_seed(seed, "batches", site_name)`."""
    digest = blake2b(ascii((seed, *purpose)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1
