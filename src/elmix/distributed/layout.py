"""Which rank hosts which agents."""

from dataclasses import dataclass

from elmix.errors import InputError


@dataclass(frozen=True)
class Layout:
    """How many agents each rank hosts. Rank 0 has the first ones, rank 1 the next, and so on."""

    counts: tuple[int, ...]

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

    def share_out(self, names: list[str]) -> list[list[str]]:
        return [[names[agent] for agent in self.hosted(rank)] for rank in range(len(self.counts))]
