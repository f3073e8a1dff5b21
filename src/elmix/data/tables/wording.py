"""Kept until `report/` takes `counted` from `core.text`."""

from elmix.core.text import counted

__all__ = ["counted"]
