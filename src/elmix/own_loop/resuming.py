"""Giving a site back the saved model that it loaded before making its `Mixer`."""

import logging
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from elmix.core.fingerprint import fingerprint
from elmix.exchange.flat import FlatModels

log = logging.getLogger(__name__)

_VALUES = 64  # of each parameter


def model_hash(model: nn.Module) -> str:
    """Of a few values from every parameter, so that it is quick for any model."""
    dense = (p.detach() for p in model.parameters() if p.layout == torch.strided)
    return fingerprint(*(p.flatten()[:: max(p.numel() // _VALUES, 1)] for p in dense))


class Overwritten:
    """What a model held before it got rank 0's values. It is kept until the first step."""

    def __init__(self, model: nn.Module, flat: FlatModels) -> None:
        self._model, self._before = model, model_hash(model)
        self._values: dict[str, Tensor] = {
            name: values[0].to("cpu", copy=True) for name, values in flat.all_views().items()
        }
        self._after, self._seems_saved = self._before, False

    def was_lost(self) -> bool:
        """Call once the model has rank 0's values."""
        self._after = model_hash(self._model)
        now = dict(self._model.named_parameters())
        self._seems_saved = _related((old, now[n]) for n, old in self._values.items() if n in now)
        return self._after != self._before

    def give_up(self) -> None:
        """Training has begun, so no saved state will say any more whether to put it back."""
        if self._seems_saved:
            log.warning(
                "Making the Mixer replaced this site's model, which seems to have been trained,"
                " with that of rank 0. Load a saved model after making the Mixer, or call"
                " mixer.load_state_dict with the state that was saved beside it."
            )

    def put_back(self, saved: str | None) -> None:
        """`saved` is the hash of the model beside which the Mixer's state was saved, if known."""
        self._seems_saved = False
        if model_hash(self._model) != self._after or saved == self._after:
            return  # it has been loaded since, or all sites had the same model
        if saved != self._before:
            log.warning(
                "Making the Mixer gave this rank the model of rank 0. If you loaded this site's own"
                " model before that, load it again now."
            )
            return
        tensors = dict(self._model.named_parameters()) | dict(self._model.named_buffers())
        for name, values in self._values.items():
            tensors[name].data.copy_(values)


def _related(pairs: Iterable[tuple[Tensor, Tensor]]) -> bool:
    """Fresh weights are equal or unrelated, whereas those trained from one start are correlated."""
    total, count = 0.0, 0
    for pair in (pair for pair in pairs if pair[0].ndim > 1 and pair[0].numel() > 1):
        step = max(pair[0].numel() // _VALUES**2, 1)
        both = torch.stack([each.detach().flatten()[::step].cpu().float() for each in pair])
        if not torch.equal(both[0], both[1]):
            total += both.corrcoef()[0, 1].nan_to_num().item() * both.shape[1]
            count += both.shape[1]
    return total > max(0.3 * count, 5 * count**0.5)  # five standard errors above chance
