"""How ranks agree: summaries go to rank 0, which sends a decision back. Totals go by `sums.py`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from elmix.core.cell_errors import cells_stay_here
from elmix.core.text import in_order

if TYPE_CHECKING:
    from elmix.distributed.group import Group

Sent = TypeVar("Sent")
Decision = TypeVar("Decision")


def collect(group: "Group", summaries: dict[str, Sent]) -> dict[str, Sent]:
    """Collective: all summaries on rank 0, in the order of their names, and none elsewhere."""
    merged = {name: summary for part in group.gather(summaries) for name, summary in part.items()}
    return {name: merged[name] for name in in_order(merged)}


def announce(group: "Group", summary: Sent) -> list[Sent]:
    """Collective: on every rank, the summaries of the ranks that are present."""
    return [each for each in group.all_gather(summary) if each is not None]


def hand_out(group: "Group", decide: Callable[[], Sequence[Decision]]) -> Decision:
    """Collective: rank 0 makes a decision for each rank. If it raises, every rank raises."""
    return group.scatter_from(cells_stay_here(group.size > 1)(decide))


def agree(
    group: "Group", summaries: dict[str, Sent], rule: Callable[[dict[str, Sent]], Decision]
) -> Decision:
    """Collective: what `rule` makes of all summaries on rank 0, on every rank."""
    collected = collect(group, summaries)
    return hand_out(group, lambda: [rule(collected)] * group.size)
