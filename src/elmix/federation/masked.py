"""Sums in which nobody sees a rank's share: not rank 0, and not another site."""

import logging
import os

import numpy as np
import torch
from torch import Tensor

from elmix.config.schema import PrivacyConfig
from elmix.core.messages import message
from elmix.distributed.group import Group
from elmix.errors import ElmixError, InputError
from elmix.federation import fixed_point
from elmix.federation.masks import Masks, digest, new_key
from elmix.federation.sums import SECRET_BYTES, Sums

log = logging.getLogger(__name__)
# Its lines are meant for every site, whatever level the other ranks' logs are held to.
notices = logging.getLogger("elmix.notices")
notices.setLevel(logging.INFO)


@message
class PublicKey:
    """The public half of a new key for the masks, sent whenever the members have changed."""

    key: bytes | None  # X25519; a dedicated principal has none


@message
class SealedSecret:
    """A random key for hashes, which rank 1 seals for each later rank. Others send none."""

    sealed: dict[int, bytes]  # by the only rank that can open it


def make_sums(privacy: PrivacyConfig, group: Group, has_sites: bool = True) -> Sums:
    """One process has nobody to hide from, and needs no masks."""
    if privacy.sums == "masked" and group.size > 1:
        return MaskedSums(group, has_sites, privacy.strict or group.spans_machines)
    return Sums(group, privacy.totals_only)


class Unprotected(InputError):
    def __init__(self, reason: str, remedy: str) -> None:
        super().__init__(
            f"masks cannot protect this run, because {reason}. {remedy}, or set privacy.sums=plain"
            " to go without them"
        )
        self.reason = reason


class MaskedSums(Sums):
    masked = True

    def __init__(self, group: Group, has_sites: bool, strict: bool) -> None:
        super().__init__(group, totals_only=True)
        self._has_sites, self._strict = has_sites, strict
        self._masks: Masks | None = None
        self._keys: dict[int, bytes] = {}
        self._epoch: int | None = None  # of the group, when those were agreed

    def cannot_hide(self, reason: str, remedy: str) -> None:
        if self._strict:
            raise Unprotected(reason, remedy)
        sentence = f"Masks do not protect this run, because {reason}. {remedy}."
        if remedy not in self.exposed and self.group.is_principal:
            log.warning("%s It goes on only because all ranks are on one machine.", sentence)
        if remedy not in self.exposed and not self.group.is_replaying:
            self.group.sent.note("exposed", sentence)
        self.exposed.setdefault(remedy, sentence)

    def secret(self) -> bytes | None:
        self._agree()
        group, masks, first = self.group, self._masks, min(self._keys.keys() - {0})
        secret, sealed = os.urandom(SECRET_BYTES), {}
        if masks and group.rank == first:
            sealed = {rank: masks.seal(rank, secret) for rank in self._keys if rank > first}
        sealed = group.all_gather(SealedSecret(sealed))[first].sealed
        if masks is None or group.is_principal:
            return None
        # A rank that replays its start has lost the key that this was sealed for.
        is_own = group.rank == first or group.is_replaying
        return secret if is_own else masks.unseal(first, sealed[group.rank])

    def _add_up(self, what: str, own: Tensor) -> Tensor:
        self._agree()
        narrow = own.is_floating_point() and own.dtype != torch.float64
        values = (own.float() if narrow else own).detach().flatten().cpu().numpy()
        words = fixed_point.encode(values, self.group.size)
        if self._masks is not None:
            self._masks.apply(words)
        self.group.add_up(torch.from_numpy(words), what, masked=True)
        total = fixed_point.decode(words, np.dtype(values.dtype))
        return torch.from_numpy(total).view(own.shape).to(own)

    def _agree(self) -> None:
        """Collective when the members have changed, as they have after any sum that broke off."""
        group = self.group
        if self._epoch == group.epoch:
            return
        own = new_key() if self._has_sites else None
        public = own.public_key().public_bytes_raw() if own else None
        offers = enumerate(group.all_gather(PublicKey(public)))
        self._keys = {rank: offer.key for rank, offer in offers if offer and offer.key}
        if not self._keys:
            raise ElmixError("no rank with a site is left")
        self._masks = Masks(group.rank, own, self._keys) if own else None
        self._epoch = group.epoch
        if not group.is_replaying:
            self.fingerprints.append(shown := digest(self._keys)[:10].hex("-", 2))
            group.sent.note("fingerprint", shown)
            notices.info("rank %d: sums are masked; the keys' fingerprint is %s", group.rank, shown)
