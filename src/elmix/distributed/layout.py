"""Which rank hosts which agents."""

from dataclasses import dataclass

from elmix.errors import InputError


@dataclass(frozen=True)
class Layout:
    """How many agents each rank hosts, which may be none. Lower ranks have the earlier ones."""

    counts: tuple[int, ...]

    @classmethod
    def even(cls, agents: int, ranks: int, first: int = 0) -> "Layout":
        """The ranks before `first` host none."""
        if (hosts := ranks - first) > agents:
            raise InputError(
                f"there are more ranks ({hosts}{' besides the principal' * first}) than agents"
                f" ({agents}): start at most {agents + first} with --nproc-per-node or launch.nproc"
            )
        share, extra = divmod(agents, hosts)
        return cls((0,) * first + tuple(share + (host < extra) for host in range(hosts)))

    @property
    def agents(self) -> int:
        return sum(self.counts)

    def hosted(self, rank: int) -> range:
        start = sum(self.counts[:rank])
        return range(start, start + self.counts[rank])

    def share_out(self, names: list[str]) -> list[list[str]]:
        return [[names[agent] for agent in self.hosted(rank)] for rank in range(len(self.counts))]
