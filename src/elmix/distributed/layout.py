"""Which rank hosts which agents."""

from dataclasses import dataclass

from elmix.errors import InputError


@dataclass(frozen=True)
class Layout:
    """How many agents each rank hosts. Rank 0 has the first ones, rank 1 the next, and so on."""

    counts: tuple[int, ...]

    def __post_init__(self) -> None:
        if 0 in self.counts:
            raise InputError(
                f"rank {self.counts.index(0)} has no site: its machine runs more ranks than it has"
                " site files. Start fewer ranks there, or check data.path on that machine"
            )

    @classmethod
    def even(cls, agents: int, ranks: int) -> "Layout":
        if ranks > agents:
            raise InputError(
                f"there are more ranks ({ranks}) than agents ({agents}): start at most {agents}"
                " with --nproc-per-node or launch.nproc"
            )
        share, extra = divmod(agents, ranks)
        return cls(tuple(share + (rank < extra) for rank in range(ranks)))

    @property
    def agents(self) -> int:
        return sum(self.counts)

    def hosted(self, rank: int) -> range:
        start = sum(self.counts[:rank])
        return range(start, start + self.counts[rank])
