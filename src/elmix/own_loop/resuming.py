"""Giving a site back the saved model that it loaded before making its `Mixer`."""

import logging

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

    def __init__(self, flat: FlatModels) -> None:
        self._model, self._before = flat.template, model_hash(flat.template)
        self._values: dict[str, Tensor] = {
            name: values[0].to("cpu", copy=True) for name, values in flat.all_views().items()
        }
        self._after = self._before

    def was_lost(self) -> bool:
        """Call once the model has rank 0's values."""
        self._after = model_hash(self._model)
        return self._after != self._before

    def put_back(self, saved: str | None) -> None:
        """`saved` is the hash of the model beside which the Mixer's state was saved, if known."""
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
