"""How ranks agree: summaries go to rank 0, which sends one decision back."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from elmix.tables.read.cell_errors import cells_stay_here
from elmix.tables.read.names import in_order

if TYPE_CHECKING:
    from elmix.distributed.group import Group

Decision = TypeVar("Decision")


def reduce_and_broadcast(
    group: "Group", summaries: dict[str, Any], rule: Callable[[dict[str, Any]], Decision]
) -> Decision:
    """Apply `rule` to all sites' summaries, in an order that the ranks do not affect.

    An error from the rule is raised on every rank.
    """
    merged = {name: summary for part in group.gather(summaries) for name, summary in part.items()}
    in_site_order = {name: merged[name] for name in in_order(merged)}

    def decide() -> list[Decision]:
        with cells_stay_here(group.size > 1):
            return [rule(in_site_order)] * group.size

    return group.scatter_from(decide)
