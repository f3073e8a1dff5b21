"""Personalised federated learning: one PyTorch model for each site, mixed by a principal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from elmix.errors import Diverged, ElmixError, InputError

if TYPE_CHECKING:
    from elmix.api import fit
    from elmix.el.joint import Solution, solve
    from elmix.el.kernels import kernel_weights
    from elmix.estimators.classifier import Classifier
    from elmix.estimators.regressor import Regressor
    from elmix.mixer import Mixer
    from elmix.predict.trained import load

    __version__: str

__all__ = [
    "Classifier",
    "Diverged",
    "ElmixError",
    "InputError",
    "Mixer",
    "Regressor",
    "Solution",
    "__version__",
    "fit",
    "kernel_weights",
    "load",
    "solve",
]

# Imported on first use, so that the command line starts without torch.
_HOMES = {
    "Classifier": "elmix.estimators.classifier",
    "Mixer": "elmix.mixer",
    "Regressor": "elmix.estimators.regressor",
    "Solution": "elmix.el.joint",
    "fit": "elmix.api",
    "kernel_weights": "elmix.el.kernels",
    "load": "elmix.predict.trained",
    "solve": "elmix.el.joint",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("elmix")
    if name not in _HOMES:
        raise AttributeError(f"module 'elmix' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
