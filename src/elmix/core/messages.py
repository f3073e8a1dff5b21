"""The typed records that may travel between ranks."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

T = TypeVar("T")

MESSAGES: dict[str, type] = {}  # by name: the only classes that `unpack` will make


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def message(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that can travel between ranks. Files use plain keys instead."""
    assert cls.__name__ not in MESSAGES
    MESSAGES[cls.__name__] = dataclass(frozen=True)(cls)
    return cls
