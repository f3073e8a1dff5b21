"""Following a model that its owner may change between two mixes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from operator import attrgetter

import torch
from torch import Tensor, nn

from elmix.exchange.flat import FlatModels

# A tensor's name, the module that holds it, and the tensor.
Place = tuple[str, nn.Module, Tensor]


_CONTENTS = attrgetter("_modules", "_parameters", "_buffers")


class Snapshot:
    """A quick test that no module or tensor has been replaced, moved, frozen or unfrozen."""

    def __init__(self, model: nn.Module, places: list[Place], mixed: list[Tensor]) -> None:
        self._modules, self._tensors = list(model.modules()), [place[2] for place in places]
        self._mixed = mixed
        self._taken = self._take()

    def holds(self) -> bool:
        return self._take() == self._taken

    def _take(self) -> tuple[list, ...]:
        contents = [held for held in chain.from_iterable(map(_CONTENTS, self._modules)) if held]
        return (
            list(chain.from_iterable(contents)),
            [id(item) for held in contents for item in held.values()],
            [tensor.requires_grad for tensor in self._tensors],
            [(tensor.data_ptr(), tensor.shape, tensor.is_contiguous()) for tensor in self._mixed],
        )


class TrackedModel:
    """A tensor that has once been mixed stays in `flat`, as a GAN freezes its halves in turn."""

    flat: FlatModels

    def __init__(self, model: nn.Module, mix_buffers: bool, local: Sequence[str]) -> None:
        self.model, self._mix_buffers, self._local = model, mix_buffers, local
        self.names: set[str] = set()  # of the tensors in `flat`
        self._ids: set[int] = set()
        self._outline: list[tuple] | None = None
        self._frozen: dict[str, Tensor] = {}  # as they were after the last mix
        self._snapshot: Snapshot | None = None  # if the last mix left nothing to put back
        self.changed = True  # whether `flat` is out of date

    def follow(self, model: nn.Module) -> None:
        """It takes the place of the model so far."""
        self.model, self._outline, self._snapshot = model, None, None

    def flatten(self) -> None:
        """Make `flat` for the model as it is now. Call it inside `borrowed`."""
        self.flat = FlatModels([self.model], self._mix_buffers, None, self._local, self.names)
        self.names = {slot.name for block in self.flat.all_blocks for slot in block.slots}
        # Kept, so that no other object can get the id of one of these.
        self._places = list(places_in(self.model))
        self._ids = {id(tensor) for name, _, tensor in self._places if name in self.names}
        self._outline, self.changed = self._describe(self._places), False

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """If the sites cannot agree on what is flattened inside, the next mix tries again."""
        names = self.names
        try:
            yield
        except BaseException:
            self.names, self._outline, self._snapshot = names, None, None
            raise

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Inside, `flat` holds the model's values unless it has `changed`."""
        if self._snapshot and self._snapshot.holds():
            yield
            return
        self._snapshot, places = None, list(places_in(self.model))
        self.changed = self._describe(places) != self._outline
        # A view of `flat` is contiguous, but a fused optimiser counts on the tensor's own strides.
        strided = [(tensor, tensor.data) for *_, tensor in places if _has_own_format(tensor)]
        frozen = {
            name: tensor
            for name, _, tensor in places
            if name in self.names and isinstance(tensor, nn.Parameter) and not tensor.requires_grad
        }
        still = {n: old for n, old in self._frozen.items() if n in frozen and _same(frozen[n], old)}
        if not self.changed:
            self.flat.bind()
        try:
            yield
        finally:
            for name, old in still.items():
                frozen[name].data.copy_(old)
            self._frozen = {
                n: still[n] if n in still else t.data.clone() for n, t in frozen.items()
            }
            for tensor, data in strided:
                if tensor.data_ptr() != data.data_ptr():
                    tensor.data = data.copy_(tensor.data)
        if not self.changed:
            homes = self.flat.all_views()
            mixed = {name: tensor for name, _, tensor in places if name in homes}
            if all(_needs_no_care(tensor, homes[name]) for name, tensor in mixed.items()):
                self._snapshot = Snapshot(self.model, places, list(mixed.values()))

    def _describe(self, places: list[Place]) -> list[tuple]:
        """Buffers have no id here, because many modules assign theirs anew at every step."""
        return [
            (
                name,
                id(module),
                isinstance(tensor, nn.Parameter) and id(tensor),
                (tensor.shape, tensor.dtype, tensor.device)
                if name in self.names or id(tensor) in self._ids
                else tensor.requires_grad and isinstance(tensor, nn.Parameter),
            )
            for name, module, tensor in places
        ]


def places_in(model: nn.Module) -> Iterator[Place]:
    """One walk, which also gives a tied tensor under each of its names."""
    for path, module in model.named_modules():
        for name, tensor in chain(module._parameters.items(), module._buffers.items()):
            if tensor is not None and name not in module._non_persistent_buffers_set:
                yield f"{path}.{name}" if path else name, module, tensor


def _has_own_format(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided:
        return False
    return not tensor.is_contiguous() and 0 not in tensor.stride()  # expanded ones are read-only


def _needs_no_care(tensor: Tensor, home: Tensor) -> bool:
    frozen = isinstance(tensor, nn.Parameter) and not tensor.requires_grad
    return tensor.data_ptr() == home.data_ptr() and not frozen


def _same(tensor: Tensor, old: Tensor) -> bool:
    return (tensor.dtype, tensor.device) == (old.dtype, old.device) and torch.equal(tensor, old)
