"""The base of every group of settings, and the wording of its errors."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from elmix.errors import InputError, did_you_mean


def _refuse_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


_NUMBER = BeforeValidator(_refuse_truth_value)
Count = Annotated[int, Field(ge=1), _NUMBER]
Whole = Annotated[int, Field(ge=0), _NUMBER]
Positive = Annotated[float, Field(gt=0), _NUMBER]
NonNegative = Annotated[float, Field(ge=0), _NUMBER]
Share = Annotated[float, Field(ge=0, lt=1), _NUMBER]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], key: str = "") -> Self:
        """Check `values`, naming the first bad one by its full key, which starts with `key`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_explain(cls, error, key)) from None


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """{"agent": {"lr": 1}} as {"agent.lr": 1}."""
    flat = {}
    for name, value in values.items():
        if isinstance(value, Mapping) and value:
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def _explain(section: type[Section], error: ValidationError, key: str) -> str:
    first = error.errors()[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return str(cause)
    path = [key] if key else []
    depth = 0
    # The rest of pydantic's location names members of a union, which mean nothing to a user.
    for depth, name in enumerate(map(str, first["loc"]), start=1):  # noqa: B007
        path.append(name)
        if name not in section.model_fields:
            return f"{'.'.join(path)}: no such key{did_you_mean(name, section.model_fields)}"
        inner = section.model_fields[name].annotation
        if not (isinstance(inner, type) and issubclass(inner, Section)):
            break
        section = inner
    wishes = [
        problem["msg"].removeprefix("Value error, ").removeprefix("Input ").split(", unable")[0]
        for problem in error.errors()
        if problem["loc"][:depth] == first["loc"][:depth]
    ]
    got = "" if isinstance(first["input"], Mapping) else f" (got {first['input']!r})"
    return f"{'.'.join(path)}: {', or '.join(dict.fromkeys(wishes))}{got}"
