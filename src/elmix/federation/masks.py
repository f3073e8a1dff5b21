"""Pairwise masks that cancel in a sum (Bonawitz et al., 2017), for one set of members.

Each pair of ranks agrees on a key by X25519 and HKDF. One adds the key's AES-CTR stream to what it
sends, and the other subtracts it. A stream only ever moves on, so no mask is used twice, and the
keys are never saved.
"""

import os
from collections.abc import Mapping

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256, Hash
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

# A rank pairs with this many on either side of it in a ring, so its work does not grow with the
# ranks. It takes twice as many, in league with whoever adds, to learn more than the others' total.
NEIGHBOURS = 4
_AT_ONCE = 1 << 14  # words, which stay in the cache
_NONCE = 12  # bytes


def new_key() -> X25519PrivateKey:
    return X25519PrivateKey.generate()


class Masks:
    def __init__(self, rank: int, own: X25519PrivateKey, keys: Mapping[int, bytes]) -> None:
        """`keys` are the public ones of all ranks that have sites, this one among them."""
        self._own, self._keys = own, keys
        self._context = digest(keys)
        ranks = sorted(keys)
        steps = range(-NEIGHBOURS, NEIGHBOURS + 1)
        near = {ranks[(ranks.index(rank) + step) % len(ranks)] for step in steps} - {rank}
        self._streams = [
            (
                np.add if rank < other else np.subtract,
                Cipher(
                    algorithms.AES(self._key(other, b"masks")), modes.CTR(bytes(16))
                ).encryptor(),
            )
            for other in sorted(near)
        ]
        self._zeros, self._mask = memoryview(bytes(8 * _AT_ONCE)), bytearray(8 * _AT_ONCE + 16)

    def apply(self, words: np.ndarray) -> None:
        """Add the next masks to int64 `words`, in place."""
        for start in range(0, len(words), _AT_ONCE):
            part = words[start : start + _AT_ONCE].view(np.uint64)
            mask = np.frombuffer(self._mask, "<u8", len(part))
            for combine, stream in self._streams:
                stream.update_into(self._zeros[: part.nbytes], self._mask)
                combine(part, mask, out=part)

    def seal(self, other: int, data: bytes) -> bytes:
        """So that only that rank can read it."""
        nonce = os.urandom(_NONCE)
        return nonce + AESGCM(self._key(other, b"sealed")).encrypt(nonce, data, None)

    def unseal(self, other: int, sealed: bytes) -> bytes:
        return AESGCM(self._key(other, b"sealed")).decrypt(sealed[:_NONCE], sealed[_NONCE:], None)

    def _key(self, other: int, use: bytes) -> bytes:
        shared = self._own.exchange(X25519PublicKey.from_public_bytes(self._keys[other]))
        return HKDF(SHA256(), 32, self._context, b"elmix " + use).derive(shared)


def digest(keys: Mapping[int, bytes]) -> bytes:
    """Of the list of keys. Whoever passes them on could swap some, and this would show it."""
    hashed = Hash(SHA256())
    for rank in sorted(keys):
        hashed.update(rank.to_bytes(4, "little") + keys[rank])
    return hashed.finalize()
