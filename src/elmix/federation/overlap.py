"""Which of a site's values another site has too, while the rest stay unknown to everyone.

The sites hash their values under a secret that rank 0 lacks, and only rank 0 can read the total of
those hashes. So nobody who sees the hash of a lone value can check a guess against it. The hash is
X25519, whose keys commute, so rank 0 can compare its own sites' values without the secret, as in
private set intersection (Huberman, Franklin and Hogg, 1999).
"""

import json
import os
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256, Hash

from elmix.core.heartbeat import heartbeat
from elmix.core.messages import message
from elmix.federation.agree import collect, hand_out
from elmix.federation.masks import new_key
from elmix.federation.union import Key, Union

if TYPE_CHECKING:  # torch is slow to import
    from elmix.federation.sums import Sums

_BYTES = 32  # of a hash
_BLOCK = 256  # rank 0's hashes are padded to a multiple, so that their number says little


@message
class KeyedHashes:
    """Hashes of categories, under a key that the receiver lacks or of values that get named."""

    joined: bytes

    @property
    def each(self) -> list[bytes]:
        return [self.joined[at : at + _BYTES] for at in range(0, len(self.joined), _BYTES)]


def at_several_sites(sums: "Sums", by_site: Iterable[set[Key]]) -> set[Key]:
    """Collective: those of the hosted sites' values that two sites have, here or elsewhere.

    A rank that replays its start has another secret, and finds too few. So this may only decide
    what a rank sends.
    """
    group, sites = sums.group, Counter(value for values in by_site for value in values)
    here = {value for value, number in sites.items() if number > 1}
    if group.size == 1:
        return here
    secret = sums.secret()
    key = new_key() if secret is None else X25519PrivateKey.from_private_bytes(secret)
    own = dict(zip(_keyed(key, map(_unkeyed, sites)), sites, strict=True))
    shares = {} if group.is_principal else {(h.hex(),): sites[value] for h, value in own.items()}
    total = Union(sums, to_principal=True).total("category hashes", shares)
    others = {bytes.fromhex(text): number for (text,), number in total.items()}

    # Rank 1 adds the secret to rank 0's hashes, and rank 0 adds its key to all the others'.
    asked = sorted([*own, *(os.urandom(_BYTES) for _ in range(-len(own) % _BLOCK))])
    question = hand_out(
        group, lambda: [KeyedHashes(b"".join(asked) * (rank == 1)) for rank in range(group.size)]
    )
    answer = {"": KeyedHashes(b"".join(_keyed(key, question.each)))} if group.rank == 1 else {}
    answer = collect(group, answer)
    matched: dict[bytes, bytes] = {}
    if group.is_principal and own:
        theirs = dict(zip(_keyed(key, others), others, strict=True))
        pairs = zip(asked, answer[""].each, strict=True)
        matched = {mine: theirs[both] for mine, both in pairs if both in theirs}
    repeated = sorted({*matched.values(), *(h for h, number in others.items() if number > 1)})
    told = hand_out(group, lambda: [KeyedHashes(b"".join(repeated))] * group.size)
    return here | {own[h] for h in (matched if group.is_principal else told.each) if h in own}


def _unkeyed(value: Key) -> bytes:
    hashed = Hash(SHA256())
    hashed.update(json.dumps(value).encode())
    return hashed.finalize()


def _keyed(key: X25519PrivateKey, hashes: Iterable[bytes]) -> Iterable[bytes]:
    for each in hashes:
        heartbeat.beat()
        yield key.exchange(X25519PublicKey.from_public_bytes(each))
