"""How ranks agree: summaries go to rank 0, which sends one decision back."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from elmix.data.tables.names import in_order
from elmix.errors import InputError

if TYPE_CHECKING:
    from elmix.exchange.group import Group

Decision = TypeVar("Decision")


def decide(
    group: "Group", summaries: dict[str, Any], rule: Callable[[dict[str, Any]], Decision]
) -> Decision:
    """Apply `rule` to all sites' summaries, in an order that the ranks do not affect.

    An InputError from the rule is raised on every rank.
    """
    merged = {name: summary for part in group.gather(summaries) for name, summary in part.items()}
    outcome: dict[str, Any] = {}
    if group.is_principal:
        try:
            outcome["decision"] = rule({name: merged[name] for name in in_order(merged)})
        except InputError as error:
            outcome["error"] = str(error)
    outcome = group.broadcast(outcome)
    if "error" in outcome:
        raise InputError(outcome["error"])
    return outcome["decision"]
