"""A site's trained model at rest: in a file, or in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeAlias

from torch import Tensor, nn

from elmix.runs.model_files import (
    Header,
    base_of,
    frozen_parameters,
    read_common,
    read_file,
    read_header,
)


@dataclass(frozen=True)
class ModelFile:
    """It is read at each use, so that the sites' models need not fit in memory together."""

    path: Path

    @property
    def header(self) -> Header:
        return read_header(self.path)

    @property
    def base(self) -> Path | None:
        """The file with the part of the `state_dict` that `tensors` lacks."""
        return base_of(self.path)

    @property
    def tensors(self) -> dict[str, Any]:
        return read_file(self.path)

    @property
    def common(self) -> dict[str, Any] | None:
        """The whole `state_dict` of the run's common model, if it has one."""
        return read_common(self.path)


@dataclass(frozen=True)
class ModelInMemory:
    header: Header
    tensors: dict[str, Any]
    common: dict[str, Any] | None
    base = None

    @classmethod
    def of(cls, model: nn.Module, header: Header, common: dict[str, Any] | None) -> Self:
        """Trained tensors are views of one block for all sites, so each site gets copies."""
        frozen, state = frozen_parameters(model), model.state_dict()
        for key, value in state.items():
            if isinstance(value, Tensor):
                state[key] = value.to("cpu", copy=key not in frozen)
        return cls(header, dict(state), common)


StoredModel: TypeAlias = ModelFile | ModelInMemory


def whole_state(model: StoredModel) -> dict[str, Any]:
    base = model.base
    return (read_file(base) if base else {}) | model.tensors


def in_memory(
    models: Mapping[str, StoredModel], common: dict[str, Any] | None
) -> dict[str, ModelInMemory]:
    """Models that need no file. A frozen base that they share is held once."""
    read_base, held = cache(lambda path: _copied(read_file(path))), {}
    shared = _copied(common or {})
    for site, model in models.items():
        if isinstance(model, ModelFile):
            base = read_base(path) if (path := model.base) else {}
            shared |= {key: base[key] for key in shared.keys() & base.keys()}
            model = ModelInMemory(model.header, base | _copied(model.tensors), common and shared)
        held[site] = model
    return held


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    """A tensor that was read may be a view of its whole file."""
    return {key: each.clone() if isinstance(each, Tensor) else each for key, each in state.items()}
