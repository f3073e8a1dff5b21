"""`models/`: one safetensors file a site, whose header says how to rebuild and use its model.

A large frozen base is left out of the sites' files, and stored once in a file that they name.
Where the sites learnt one common model, each file also says how that differs from the site's.
"""

import re
import zlib
from base64 import b64decode, b64encode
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

from elmix.config.components import Spec, is_built_in
from elmix.config.schema import Config
from elmix.core.fingerprint import fingerprint
from elmix.core.heartbeat import heartbeat
from elmix.core.serialization import as_tensor, pack, unpack
from elmix.core.text import file_stems
from elmix.data.federation import Federation, OwnCategories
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
from elmix.runs.intervals import Spread
from elmix.runs.metrics import METRICS
from elmix.tasks.task import Task

MODELS = "models"
LARGE_BASE = 2**20  # bytes of frozen parameters
COMMON = ""  # in place of a site's name, for the file of a principal that has no site
COMMON_FILE = "common@.safetensors"

_FORMAT_WITH_BASE = 2  # any other file keeps the first format, which older versions read
_BASE_NAME = re.compile(r"frozen@[0-9a-f]{16}\.safetensors")  # no site's file has an "@"
_HEADER = "elmix"
_EXTRA = "_elmix_extra_state"  # what a module's `get_extra_state` gave, when that is no tensor
# The common model's differences are in the header, so that the tensors stay a plain `state_dict`.
# A header has a limited size, so large ones are this tensor of bytes instead.
_COMMON, _MOST_IN_HEADER = "_elmix_common", 2**23


@dataclass(frozen=True)
class Header:
    site: str
    position: int  # among the run's sites
    task: Task
    model: Spec
    encoding: dict[str, Any] | None
    base: str | None = None  # the file beside this one that holds the frozen parameters
    own_categories: OwnCategories | None = None  # labels that `encoding` lacks; for this file alone
    site_map: dict[str, Any] | None = None  # for a schema, likewise; empty if it was held back
    intervals: list[Spread] | None = None  # for each target


def site_headers(
    config: Config, federation: Federation, intervals: Mapping[str, list[Spread]] | None = None
) -> dict[str, Header]:
    """Of the sites that this rank hosts."""
    positions = {name: position for position, name in enumerate(federation.names)}
    task, model, encoding = federation.task, config.model, federation.encoding
    return {
        site.name: Header(
            *(site.name, positions[site.name], site.sized(task), model, encoding),
            own_categories=federation.own_categories.get(site.name),
            site_map=federation.site_maps.get(site.name),
            intervals=(intervals or {}).get(site.name),
        )
        for site in federation.sites
    }


def save_models(
    run_dir: Path,
    config: Config,
    federation: Federation,
    models: Mapping[str, nn.Module],
    group: Group,
    collect: bool,
    common: Mapping[str, Any] | None = None,
    intervals: Mapping[str, list[Spread]] | None = None,
) -> None:
    """Every rank writes its own sites' files. With `collect`, rank 0's folder gets them all.

    `common` is the common model's state. It gets a file of its own if `models` has `COMMON`.
    """
    folder = run_dir / MODELS
    folder.mkdir(parents=True, exist_ok=True)
    stems = file_stems(federation.names)
    paths = {name: folder / f"{stem}.safetensors" for name, stem in stems.items()}
    bases: dict[tuple[int, ...], str | None] = {}
    written, headers = set(), site_headers(config, federation, intervals)
    headers[COMMON] = Header(COMMON, -1, federation.task, config.model, federation.encoding)
    for name, model in models.items():
        frozen = _large_base(model)
        if (shared := tuple(map(id, frozen.values()))) not in bases:
            bases[shared] = _save_base(folder, frozen) if frozen else None
        header = replace(headers[name], base=bases[shared])
        if collect and header.site_map and not group.is_principal:
            header = replace(header, site_map={})  # the file leaves the site, and its map must not
        whole = common if common and name == COMMON else model.state_dict()
        state = {key: value for key, value in whole.items() if key not in frozen}
        path = paths.get(name, folder / COMMON_FILE)
        save_state(path, header, state, common)
        written |= {path.name, header.base}
        heartbeat.beat()
    if collect and group.size > 1:
        own = [] if group.is_principal else sorted(filter(None, written))
        _collect(folder, {path.name for path in paths.values()}, own, group)


def save_state(
    path: Path, header: Header, state: Mapping[str, Any], common: Mapping[str, Any] | None
) -> None:
    write_atomically(path, _serialise(header, state, common))


def frozen_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    """By their keys in the `state_dict`."""
    return {
        key: value
        for key, value in model.state_dict(keep_vars=True).items()
        if isinstance(value, nn.Parameter) and not value.requires_grad
    }


def _large_base(model: nn.Module) -> dict[str, nn.Parameter]:
    frozen = frozen_parameters(model)
    return frozen if sum(value.nbytes for value in frozen.values()) >= LARGE_BASE else {}


def _save_base(folder: Path, frozen: Mapping[str, Tensor]) -> str:
    """It is named after its content, so ranks with the same base agree without a word."""
    keys = torch.tensor(list(ascii(list(frozen)).encode()))
    path = folder / f"frozen@{fingerprint(keys, *frozen.values())}.safetensors"
    try:
        safe_open(path, "pt")
    except (SafetensorError, OSError):  # not there yet, or cut short in a copy
        write_atomically(path, safetensors.torch.save(_tensors(frozen)))
    return path.name


def _serialise(header: Header, state: Mapping[str, Any], common: Mapping[str, Any] | None) -> bytes:
    task = {"survey" if key == "blueprint" else key: v for key, v in asdict(header.task).items()}
    content = {"format": _FORMAT_WITH_BASE, **vars(header), "task": task}
    content["intervals"] = header.intervals and [asdict(each) for each in header.intervals]
    for key in ("own_categories", "site_map", "intervals"):
        if content[key] is None:
            del content[key]
    if header.base is None:
        del content["base"]
        content["format"] = FORMAT
    tensors = _tensors(state)
    if common is not None:
        changes = {k: common[k] for k in state if k in common and not _same(state[k], common[k])}
        if own := [key for key in state if key not in common]:
            content["not_common"] = own
        data = zlib.compress(safetensors.torch.save(_tensors(changes)), 1)
        content["common"] = b64encode(data).decode() if len(data) <= _MOST_IN_HEADER else _COMMON
        if content["common"] == _COMMON:
            tensors[_COMMON] = as_tensor(data)
    return safetensors.torch.save(tensors, {_HEADER: strict_json(content)})


def _same(first: Any, second: Any) -> bool:
    are_tensors = isinstance(first, Tensor) and isinstance(second, Tensor)
    return are_tensors and torch.equal(first.cpu(), second.cpu())


def _tensors(state: Mapping[str, Any]) -> dict[str, Tensor]:
    # Copies, because safetensors refuses tied weights. Loading ties them again.
    tensors = {
        key: value.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for key, value in state.items()
        if isinstance(value, Tensor)
    }
    if extra := {key: value for key, value in state.items() if key not in tensors}:
        tensors[_EXTRA] = as_tensor(pack(extra))
    return tensors


def _collect(folder: Path, site_files: set[str], offered: list[str], group: Group) -> None:
    """Send rank 0 the files that it cannot already see, one at a time to bound its memory."""
    offers = group.gather({name: _digest(folder / name) for name in offered})
    missing = {
        name: rank  # only one of the ranks that have the same base sends it
        for rank, offer in enumerate(offers)
        for name, digest in (offer or {}).items()
        if (name in site_files or _BASE_NAME.fullmatch(name)) and _digest(folder / name) != digest
    }
    for name, rank in group.broadcast(list(missing.items())):
        sends = rank == group.rank and name in offered
        arrived = group.route({0: (folder / name).read_bytes()} if sends else {})
        for data in arrived.values():
            write_atomically(folder / name, data)


def copy_model(source: Path, target: Path) -> None:
    """Copy a site's file to another folder, with its base."""
    if (base := base_of(source)) and not target.with_name(base.name).exists():
        write_atomically(target.with_name(base.name), base.read_bytes())
    write_atomically(target, source.read_bytes())


def _digest(path: Path) -> str | None:
    heartbeat.beat()
    if not path.is_file():
        return None
    # A base's name is already a digest of its content.
    is_base = _BASE_NAME.fullmatch(path.name)
    return str(path.stat().st_size) if is_base else blake2b(path.read_bytes()).hexdigest()


def find_models(path: Path) -> tuple[Path, dict[str, Path], Header]:
    """The run folder around `path`, each site's file in the run's order, and one file's header.

    Where there is no site's file, `COMMON` has that of the common model.
    """
    files = [file.absolute() for file in _files_at(path)]
    first = read_header(files[0])
    found: dict[str, tuple[int, Path]] = {}
    for file in files:
        header = read_header(file)
        _base_path(file, header)
        if header.site in found or _common(header) != _common(first):
            raise InputError(f"{file} does not belong with the other models in its folder")
        found[header.site] = (header.position, file)
    folder = files[0].parent
    in_order = {site: found[site][1] for site in sorted(found, key=found.__getitem__)}
    return folder.parent if folder.name == MODELS else folder, in_order, first


def _common(header: Header) -> Header:
    """What all files of a run have alike. A model of the user's may be sized for each site."""
    task = header.task
    task = task if is_built_in(header.model) else replace(task, input_shape=(), outputs=0)
    header = replace(header, own_categories=None, site_map=None, intervals=None)
    return replace(header, site="", position=0, base=None, task=task)


def _files_at(path: Path) -> list[Path]:
    if path.is_file() and path.suffix == ".safetensors":
        if _BASE_NAME.fullmatch(path.name):
            raise InputError(
                f"{path} holds only frozen parameters: give a site's file, or the folder"
            )
        return [path]
    check_run_folder(path)
    folder = path / MODELS if (path / MODELS).is_dir() else path
    # Copies made on a Mac come with hidden twins, "._name".
    visible = sorted(folder.glob("[!.]*.safetensors"))
    if files := [file for file in visible if not _BASE_NAME.fullmatch(file.name)]:
        return [file for file in files if file.name != COMMON_FILE] or files
    unfinished = "; it has not finished, and resume=true continues it"
    hint = unfinished if (path / METRICS).exists() else runs_inside(path)
    raise InputError(f"{path} holds no trained models{hint}")


def read_header(path: Path) -> Header:
    try:
        return TypeAdapter(Header).validate_python(_header_fields(path))
    except ValidationError as error:
        raise damaged(path, error) from None


def _header_fields(path: Path) -> dict[str, Any]:
    try:
        with safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(_HEADER, "null")
    except (SafetensorError, OSError) as error:
        raise damaged(path, error) from None
    return parse_versioned(text, path, _FORMAT_WITH_BASE)


def read_common(path: Path) -> dict[str, Any] | None:
    """The common model's whole `state_dict`, from any file of a run that has one."""
    fields = _header_fields(path)
    if (text := fields.get("common")) is None:
        return None
    try:
        with safe_open(path, "pt") as file:
            data = file.get_tensor(text).numpy().tobytes() if text == _COMMON else b64decode(text)
        changes = _with_extra_state(safetensors.torch.load(zlib.decompress(data)))
    except (SafetensorError, zlib.error, ValueError, TypeError) as error:
        raise damaged(path, error) from None
    own = fields.get("not_common", ())
    return {key: value for key, value in read_state(path).items() if key not in own} | changes


def base_of(path: Path) -> Path | None:
    """The file with the frozen parameters of a site's file, if they are not in it."""
    return _base_path(path, read_header(path))


def _base_path(path: Path, header: Header) -> Path | None:
    if header.base is None:
        return None
    if not _BASE_NAME.fullmatch(header.base):
        raise damaged(path, "it names no file of frozen parameters")
    if not (base := path.with_name(header.base)).is_file():
        raise InputError(
            f"{path} holds only the trained part of its model. The frozen part is in {base.name}:"
            f" copy that from the run's {MODELS}/ into the same folder"
        )
    return base


def read_state(path: Path) -> dict[str, Any]:
    """A site's whole `state_dict`."""
    base = base_of(path)
    return (read_file(base) if base else {}) | read_file(path)


def read_file(path: Path) -> dict[str, Any]:
    """Only the tensors that are in this file."""
    try:
        tensors = safetensors.torch.load_file(path)
    except (SafetensorError, OSError) as error:
        raise damaged(path, error) from None
    tensors.pop(_COMMON, None)
    return _with_extra_state(tensors)


def _with_extra_state(tensors: dict[str, Tensor]) -> dict[str, Any]:
    extra = tensors.pop(_EXTRA, None)
    return tensors if extra is None else tensors | unpack(extra.numpy().tobytes())
