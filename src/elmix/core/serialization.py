"""Nested JSON values and tensors as bytes, for messages and checkpoints. Nothing is pickled."""

import json
from collections.abc import Iterator
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import safetensors.torch
import torch

from elmix.core.messages import MESSAGES

# None, bool, int, float, str, bytes, Tensor or ndarray; lists, tuples, dicts and messages of those.
Tree: TypeAlias = Any

_OUTLINE = "outline"
_HEADER_LENGTH = 8  # bytes


def pack(tree: Tree) -> bytes:
    """A safetensors file whose tensor "outline" is the JSON that places all the others."""
    # Copies, because safetensors refuses views that share memory.
    return safetensors.torch.save({key: _copy(each) for key, each in _tensors(tree).items()})


def pack_in_pieces(tree: Tree) -> Iterator[bytes]:
    """The same kind of file, a tensor at a time. The library holds several copies of it all."""
    tensors, header, end = _tensors(tree), {}, 0
    for key, tensor in tensors.items():
        start, end = end, end + tensor.nbytes
        kind = _type_name(tensor.dtype)
        header[key] = {"dtype": kind, "shape": tensor.shape, "data_offsets": (start, end)}
    text = json.dumps(header, separators=(",", ":")).encode()
    yield len(text).to_bytes(_HEADER_LENGTH, "little") + text
    for tensor in tensors.values():
        yield _copy(tensor).view(-1).view(torch.uint8).numpy().tobytes()


@cache
def _type_name(dtype: torch.dtype) -> str:
    example = safetensors.torch.save({"x": torch.zeros(0, dtype=dtype, device="cpu")})
    return json.loads(example[_HEADER_LENGTH:])["x"]["dtype"]


def _copy(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)


def _tensors(tree: Tree) -> dict[str, torch.Tensor]:
    tensors: dict[str, torch.Tensor] = {}

    def store(kind: str, tensor: torch.Tensor) -> dict[str, str]:
        key = str(len(tensors))
        tensors[key] = tensor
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
    return tensors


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
