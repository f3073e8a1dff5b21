"""Options of the built-in principals."""

from typing import Literal

from elmix.config.section import Section


class MomentsOptions(Section):
    probe: Literal["fresh", "fixed"] = "fresh"


PRINCIPALS: dict[str, tuple[str, type[Section]]] = {
    "moments": ("elmix.principals.moments.Moments", MomentsOptions),
}
