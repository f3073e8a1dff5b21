"""The few things that rank 0 must know of each site, and what it tells each in return."""

from collections.abc import Sequence
from typing import TypeVar

from elmix.distributed.group import Group
from elmix.distributed.layout import Layout

T = TypeVar("T")


class PerSite:
    def __init__(self, group: Group, layout: Layout) -> None:
        self._group, self._layout = group, layout

    @property
    def absent(self) -> list[int]:
        """The sites of lost ranks."""
        return [site for rank in sorted(self._group.absent) for site in self._layout.hosted(rank)]

    def gather(self, items: Sequence[T], blank: T) -> list[T]:
        """Collective: from a record for each hosted site to, on rank 0, one for each of all k."""
        parts = zip(self._group.gather(list(items)), self._layout.counts, strict=False)
        return [
            item for part, count in parts for item in ([blank] * count if part is None else part)
        ]

    def scatter(self, items: Sequence[T]) -> list[T]:
        """Collective: from rank 0's item for each of all k sites to those of the hosted ones."""
        spans = map(self._layout.hosted, range(self._group.size))
        return self._group.scatter([list(items[span.start : span.stop]) for span in spans])
