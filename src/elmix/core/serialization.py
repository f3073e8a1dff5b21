"""Nested JSON values and tensors as bytes, for messages and checkpoints. Nothing is pickled."""

import json
from typing import Any, TypeAlias

import numpy as np
import safetensors.torch
import torch

from elmix.core.messages import MESSAGES

# None, bool, int, float, str, bytes, Tensor or ndarray; lists, tuples, dicts and messages of those.
Tree: TypeAlias = Any

_OUTLINE = "outline"


def pack(tree: Tree) -> bytes:
    """A safetensors file whose tensor "outline" is the JSON that places all the others."""
    tensors: dict[str, torch.Tensor] = {}

    def store(kind: str, tensor: torch.Tensor) -> dict[str, str]:
        key = str(len(tensors))
        # A copy, because safetensors refuses views that share memory.
        tensors[key] = tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        return {kind: key}

    def outline(node: Tree) -> Any:
        if isinstance(node, np.generic):
            return node.item()
        if node is None or isinstance(node, bool | int | float | str):
            return node
        if isinstance(node, torch.Tensor):
            return store("tensor", node)
        if isinstance(node, np.ndarray):
            return store("array", torch.from_numpy(node.copy()))
        if isinstance(node, bytes):
            return store("bytes", as_tensor(node))
        if isinstance(node, list):
            return [outline(item) for item in node]
        if isinstance(node, tuple):
            return {"tuple": [outline(item) for item in node]}
        if isinstance(node, dict):
            return {"dict": [[outline(key), outline(value)] for key, value in node.items()]}
        if MESSAGES.get(name := type(node).__name__) is type(node):
            return {"message": [name, {key: outline(value) for key, value in vars(node).items()}]}
        raise TypeError(f"a {type(node).__name__} cannot be saved or sent without pickling")

    tensors[_OUTLINE] = as_tensor(json.dumps(outline(tree)).encode())
    return safetensors.torch.save(tensors)


def unpack(data: bytes) -> Tree:
    """The tree that `pack` was given, with its tensors on the CPU."""
    tensors = safetensors.torch.load(data)

    def fill(node: Any) -> Tree:
        if isinstance(node, list):
            return [fill(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "dict":
            return {fill(key): fill(value) for key, value in content}
        if kind == "tuple":
            return tuple(fill(item) for item in content)
        if kind == "message":
            name, fields = content
            return MESSAGES[name](**{key: fill(value) for key, value in fields.items()})
        if kind == "tensor":
            return tensors[content]
        array = tensors[content].numpy()
        return array.tobytes() if kind == "bytes" else array

    return fill(json.loads(tensors[_OUTLINE].numpy().tobytes()))


def as_tensor(data: bytes) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(bytearray(data), dtype=np.uint8))
