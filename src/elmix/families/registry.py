"""The families, by the name that `Task.kind` saves."""

from elmix.core.text import printable
from elmix.families.base import Family
from elmix.families.classes import Classes
from elmix.families.numbers import Numbers
from elmix.families.survival.family import Survival

FAMILIES: dict[str, type[Family]] = {family.kind: family for family in (Numbers, Classes, Survival)}
TASKS = Numbers.kind, Classes.kind  # those that `data.task` can name


def family_with(metric: str) -> type[Family] | None:
    """The family whose own error has this name. None for a metric of the user's."""
    return next((family for family in FAMILIES.values() if family.metric == metric), None)


def metric_name(metric: str) -> str:
    if family := family_with(metric):
        return family.wording.error
    return "AUC" if metric == "auc" else printable(metric)
