"""Short digests of tensors, for telling whether two copies are the same."""

from hashlib import sha256

import torch


def fingerprint(*tensors: torch.Tensor) -> str:
    digest = sha256()
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        if tensor.numel():
            flat = tensor.detach().cpu().flatten()
            # One element counts as contiguous whatever its stride, and then cannot be viewed.
            flat = flat.contiguous().as_strided((len(flat),), (1,))
            digest.update(flat.view(torch.uint8).numpy().data)
    return digest.hexdigest()[:16]
