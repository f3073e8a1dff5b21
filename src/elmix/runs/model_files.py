"""`models/`: one safetensors file a site, whose header says how to rebuild and use its model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from hashlib import blake2b
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from elmix.config.components import Spec
from elmix.config.schema import Config
from elmix.core.heartbeat import heartbeat
from elmix.core.serialization import as_tensor, pack, unpack
from elmix.core.text import file_stems
from elmix.data.federation import Federation
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.runs.folder import write_atomically
from elmix.runs.formats import (
    FORMAT,
    check_run_folder,
    damaged,
    parse_versioned,
    runs_inside,
    strict_json,
)
from elmix.runs.metrics import METRICS
from elmix.tasks.task import Task

MODELS = "models"

_HEADER = "elmix"
_EXTRA = "_elmix_extra_state"  # what a module's `get_extra_state` gave, when that is no tensor


@dataclass(frozen=True)
class Header:
    site: str
    position: int  # among the run's sites
    task: Task
    model: Spec
    encoding: dict[str, Any] | None


def save_models(
    run_dir: Path,
    config: Config,
    federation: Federation,
    models: Mapping[str, nn.Module],
    group: Group,
    collect: bool,
) -> None:
    """Every rank writes its own sites' files. With `collect`, rank 0's folder gets them all."""
    folder = run_dir / MODELS
    folder.mkdir(parents=True, exist_ok=True)
    stems = file_stems(federation.names)
    paths = {name: folder / f"{stem}.safetensors" for name, stem in stems.items()}
    positions = {name: position for position, name in enumerate(federation.names)}
    for name, model in models.items():
        header = Header(name, positions[name], federation.task, config.model, federation.encoding)
        write_atomically(paths[name], _serialise(header, model))
        heartbeat.beat()
    if collect and group.size > 1:
        _collect(paths, [] if group.is_principal else list(models), group)


def _serialise(header: Header, model: nn.Module) -> bytes:
    state = model.state_dict()
    # Copies, because safetensors refuses tied weights. Loading ties them again.
    tensors = {
        key: value.to("cpu", memory_format=torch.contiguous_format, copy=True)
        for key, value in state.items()
        if isinstance(value, Tensor)
    }
    if extra := {key: value for key, value in state.items() if key not in tensors}:
        tensors[_EXTRA] = as_tensor(pack(extra))
    content = {"format": FORMAT, **vars(header), "task": asdict(header.task)}
    return safetensors.torch.save(tensors, {_HEADER: strict_json(content)})


def _collect(paths: dict[str, Path], offered: list[str], group: Group) -> None:
    """Send rank 0 the files that it cannot already see, one at a time to bound its memory."""
    offers = group.gather({name: _digest(paths[name]) for name in offered})
    wanted = group.broadcast(
        [
            name
            for offer in offers
            for name, digest in (offer or {}).items()
            if _digest(paths[name]) != digest
        ]
    )
    for name in wanted:
        arrived = group.route({0: paths[name].read_bytes()} if name in offered else {})
        for data in arrived.values():
            write_atomically(paths[name], data)


def _digest(path: Path) -> str | None:
    heartbeat.beat()
    return blake2b(path.read_bytes()).hexdigest() if path.is_file() else None


def find_models(path: Path) -> tuple[Path, dict[str, Path], Header]:
    """The run folder around `path`, each site's file in the run's order, and one file's header."""
    files = [file.absolute() for file in _files_at(path)]
    first = _read_header(files[0])
    found: dict[str, tuple[int, Path]] = {}
    for file in files:
        header = _read_header(file)
        if (
            header.site in found
            or replace(header, site=first.site, position=first.position) != first
        ):
            raise InputError(f"{file} does not belong with the other models in its folder")
        found[header.site] = (header.position, file)
    folder = files[0].parent
    in_order = {site: found[site][1] for site in sorted(found, key=found.__getitem__)}
    return folder.parent if folder.name == MODELS else folder, in_order, first


def _files_at(path: Path) -> list[Path]:
    if path.is_file() and path.suffix == ".safetensors":
        return [path]
    check_run_folder(path)
    folder = path / MODELS if (path / MODELS).is_dir() else path
    # Copies made on a Mac come with hidden twins, "._name".
    if files := sorted(folder.glob("[!.]*.safetensors")):
        return files
    unfinished = "; it has not finished, and resume=true continues it"
    hint = unfinished if (path / METRICS).exists() else runs_inside(path)
    raise InputError(f"{path} holds no trained models{hint}")


def _read_header(path: Path) -> Header:
    try:
        with safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(_HEADER, "null")
        return TypeAdapter(Header).validate_python(parse_versioned(text, path))
    except (SafetensorError, ValidationError, OSError) as error:
        raise damaged(path, error) from None


def read_state(path: Path) -> dict[str, Any]:
    try:
        state: dict[str, Any] = safetensors.torch.load_file(path)
        if _EXTRA in state:
            state.update(unpack(state.pop(_EXTRA).numpy().tobytes()))
    except (SafetensorError, OSError) as error:
        raise damaged(path, error) from None
    return state
