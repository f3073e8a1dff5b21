"""The hosted agents' parameters, kept in flat buffers that the models' tensors are views of."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from fnmatch import fnmatchcase
from math import prod
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from elmix.core.accelerator import as_current, float64_device
from elmix.core.text import listing
from elmix.errors import InputError
from elmix.tasks.site_model import SiteModel

# Coordinates that stand for a whole model in the stop rule and the measure of disagreement.
SAMPLE = 1024
SAMPLE_PER_TENSOR = 4
# Values worked on at a time, which bounds the temporaries.
CHUNK = 1 << 18
# Tensors start at multiples of this, as fast GPU kernels need. The gaps hold zeros.
ALIGN = 8


@dataclass(frozen=True)
class Slot:
    name: str
    start: int
    shape: torch.Size

    def view(self, values: Tensor) -> Tensor:
        """(..., d) -> (..., *shape), sharing memory."""
        part = values[..., self.start : self.start + prod(self.shape)]
        return part.view((*values.shape[:-1], *self.shape))


@dataclass(frozen=True)
class Block:
    """The parameters, or the buffers, of one dtype: a row for each hosted agent."""

    values: Tensor
    slots: list[Slot]
    trained: bool

    @property
    def sum_dtype(self) -> torch.dtype:
        return torch.promote_types(self.values.dtype, torch.float32)


def column_chunks(values: Tensor) -> Iterator[slice]:
    width = max(CHUNK // max(len(values), 1), 256)
    return (slice(start, start + width) for start in range(0, values.shape[1], width))


class FlatModels:
    """Holds what is mixed: trained parameters (tied ones once) and, if asked, float buffers."""

    def __init__(
        self,
        models: Sequence[nn.Module],
        mix_buffers: bool,
        template: nn.Module | None = None,
        local: Sequence[str] = (),
        also: Collection[str] = (),
        by_site: bool = False,
    ) -> None:
        """A rank that hosts no agent gives a `template`, which has the others' shapes.

        Tensors that match the `local` patterns get blocks of their own, which are never sent.
        Those named in `also` are held even if they are frozen or not finite at present.
        Models that were built `by_site` may differ in their local tensors, which no block holds.
        """
        self.models = list(models)
        self.template = models[0] if template is None else template
        self.local_names, self.by_site = matching(self.template, local), by_site
        self.holds_all = True  # until a model gets a part that the others lack
        kinds: dict[tuple[bool, bool, torch.dtype], dict[str, Tensor]] = {}
        for name, tensor in _mixed_tensors(self.template, mix_buffers, also):
            trained = tensor.requires_grad or isinstance(tensor, nn.Parameter)
            kind = (name in self.local_names, trained, tensor.dtype)
            if not (by_site and name in self.local_names):
                kinds.setdefault(kind, {})[name] = tensor
        self.blocks: list[Block] = []
        self.local_blocks: list[Block] = []
        for (is_local, trained, _), tensors in kinds.items():
            blocks = self.local_blocks if is_local else self.blocks
            blocks.append(_allocate(tensors, len(models), trained))
        self.all_blocks = self.blocks + self.local_blocks
        self.trained = [block for block in self.blocks if block.trained]
        if not self.trained:
            raise InputError(
                "agent.local: it leaves no parameter to mix; principal=local trains sites alone"
                if self.local_names
                else "model: it has no parameter to train"
            )
        self.device = self.trained[0].values.device
        self._loose_at_start = [
            {name: tensor.detach().clone() for name, tensor in self.loose(agent).items()}
            for agent in range(len(models))
        ]
        self._homes = [
            (model.get_submodule(path), attribute, slot.view(row))
            for block in self.all_blocks
            for model, row in zip(models, block.values, strict=True)
            for slot in block.slots
            for path, _, attribute in [slot.name.rpartition(".")]
        ]
        self._sampled, self.sample_weights = _choose_sample(self.trained)
        self.bind()
        self._local_at_start = [block.values.clone() for block in self.local_blocks]

    @property
    def size(self) -> int:
        return sum(block.values.shape[1] for block in self.blocks)

    def bind(self) -> None:
        """Make the tensors views again, if a module or `.to()` has replaced any. Else free."""
        for module, attribute, home in self._homes:
            tensor = getattr(module, attribute)
            if tensor.data_ptr() != home.data_ptr():
                if (tensor.dtype, tensor.device) != (home.dtype, home.device):
                    raise InputError(
                        f'"{attribute}" is {tensor.dtype} on {tensor.device} but was {home.dtype}'
                        f" on {home.device}: move and cast the model before mixing starts"
                    )
                home.copy_(tensor.detach())
                tensor.data = _on_its_own(home)

    def reset_local(self, agent: int) -> None:
        """Put back what no aggregate will replace."""
        for block, start in zip(self.local_blocks, self._local_at_start, strict=True):
            block.values[agent] = start[agent]
        for name, fresh in self._loose_at_start[agent].items():
            attrgetter(name)(self.models[agent]).detach().copy_(fresh)

    @contextmanager
    def without_local(self) -> Iterator[None]:
        """Inside, the local blocks are as they started, so the models are the common one."""
        learnt = [block.values.clone() for block in self.local_blocks]
        for block, start in zip(self.local_blocks, self._local_at_start, strict=True):
            block.values.copy_(start)
        try:
            yield
        finally:
            for block, values in zip(self.local_blocks, learnt, strict=True):
                block.values.copy_(values)

    def loose(self, agent: int) -> dict[str, Tensor]:
        """The hosted agent's finite tensors that training changes and no block holds."""
        held = {slot.name for block in self.all_blocks for slot in block.slots}
        tensors = _mixed_tensors(self.models[agent], mix_buffers=True, also=())
        return {name: tensor for name, tensor in tensors if name not in held}

    def views(self, values: Sequence[Tensor] | None = None) -> dict[str, Tensor]:
        """Each mixed tensor by name, with agents in front. `values` stands in for the blocks'."""
        values = values or [block.values for block in self.blocks]
        return {
            slot.name: slot.view(rows)
            for block, rows in zip(self.blocks, values, strict=True)
            for slot in block.slots
        }

    def all_views(self) -> dict[str, Tensor]:
        """The hosted agents' mixed and local tensors."""
        return {s.name: s.view(block.values) for block in self.all_blocks for s in block.slots}

    def norms(self) -> Tensor:
        """(agents, 2): the norm of the parameters and of the buffers. NaN and inf show through."""
        device = float64_device(self.device)
        squares = torch.zeros(len(self.models), 2, dtype=torch.float64, device=device)
        for block in self.all_blocks:
            for chunk in column_chunks(block.values):
                part = block.values[:, chunk].to(block.sum_dtype)
                norms = torch.linalg.vector_norm(part, dim=1).to(device)
                squares[:, int(not block.trained)] += norms**2
        return squares.sqrt()

    def sample(self, values: Sequence[Tensor] | None = None) -> Tensor:
        """(agents, s): the same few coordinates of each agent's parameters, or of `values`."""
        values = values or [block.values for block in self.trained]
        parts = zip(self.trained, values, self._sampled, strict=True)
        return torch.cat([rows[:, index].to(block.sum_dtype) for block, rows, index in parts], 1)


def matching(model: nn.Module, patterns: Sequence[str]) -> set[str]:
    """A pattern may also name a module. A tied tensor matches under all of its names."""
    tensors = dict(model.named_parameters(remove_duplicate=False)) | dict(model.named_buffers())
    chosen = set()
    for pattern in [*patterns, *(model.local_patterns() if isinstance(model, SiteModel) else ())]:
        names = [n for n in tensors if fnmatchcase(n, pattern) or fnmatchcase(n, f"{pattern}.*")]
        if not names:
            nested = any(fnmatchcase(f"{name}.", f"*.{pattern}.*") for name in tensors)
            raise InputError(
                f'agent.local: "{pattern}" matches none of {listing(tensors, 3 if nested else 12)}'
                + f'; did you mean "*.{pattern}"?' * nested
            )
        chosen |= {id(tensors[name]) for name in names}
    return {name for name, tensor in tensors.items() if id(tensor) in chosen}


def unmixed_state(model: nn.Module, mix_buffers: bool, local: Sequence[str]) -> dict[str, Any]:
    """A copy of the `state_dict`, less the frozen parameters and what `FlatModels` would mix."""
    kept = matching(model, local)
    others = {id(t) for name, t in _mixed_tensors(model, mix_buffers, ()) if name not in kept}
    others |= {id(parameter) for parameter in model.parameters() if not parameter.requires_grad}
    return {
        key: value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else deepcopy(value)
        for key, value in model.state_dict(keep_vars=True).items()
        if id(value) not in others
    }


def _on_its_own(view: Tensor) -> Tensor:
    """The same memory under a storage of its own, so that saving the tensor saves only it."""
    if view.device.type == "mps":  # an address there names a whole buffer
        return view
    with as_current(view.device):  # DLPack refuses any GPU but the current one
        return torch.from_dlpack(view)


def _mixed_tensors(
    model: nn.Module, mix_buffers: bool, also: Collection[str]
) -> Iterator[tuple[str, Tensor]]:
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise InputError(f'model: "{name}" is lazy; run the model once before mixing starts')
        if parameter.requires_grad and parameter.is_complex():
            raise InputError(f'model: "{name}" is complex; store it with torch.view_as_real')
        if (parameter.requires_grad or name in also) and parameter.numel():
            yield name, parameter
    if mix_buffers:
        yield from _statistics(model, also)


def _statistics(model: nn.Module, also: Collection[str] = ()) -> Iterator[tuple[str, Tensor]]:
    """The buffers that can be averaged."""
    saved = model.state_dict(keep_vars=True)
    saved_ids = {id(tensor) for tensor in saved.values()}
    for name, buffer in model.named_buffers():
        # A buffer that starts with infinities is a constant, such as an attention mask.
        is_statistic = buffer.is_floating_point() and buffer.numel() and not buffer.is_sparse
        if id(buffer) in saved_ids and is_statistic and (name in also or buffer.isfinite().all()):
            yield name, buffer


def _allocate(tensors: dict[str, Tensor], agents: int, trained: bool) -> Block:
    slots, width = [], 0
    for name, tensor in tensors.items():
        slots.append(Slot(name, width, tensor.shape))
        width += -(-tensor.numel() // ALIGN) * ALIGN
    return Block(tensor.new_zeros((agents, width)), slots, trained)


def _choose_sample(blocks: list[Block]) -> tuple[list[Tensor], Tensor]:
    """Coordinates from every tensor, and how many of the model's each one stands for."""
    total = sum(block.values.shape[1] for block in blocks)
    generator = torch.Generator().manual_seed(0)
    indices, weights = [], []
    for block in blocks:
        chosen = []
        for slot in block.slots:
            size = prod(slot.shape)
            count = min(size, max(SAMPLE_PER_TENSOR, size * SAMPLE // total))
            # One at random from each of `count` stretches: a fixed stride could follow a column.
            jitter = torch.randint(size // count, (count,), generator=generator)
            chosen.append(slot.start + torch.arange(count) * size // count + jitter)
            weights.append(torch.full((count,), size / count))
        indices.append(torch.cat(chosen).to(block.values.device))
    return indices, torch.cat(weights)
