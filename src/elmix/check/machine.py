"""The versions and hardware that a report of a fault needs. It names no host, user or address."""

import os
import platform
import subprocess
from collections import Counter
from contextlib import suppress

import torch
import torch.distributed as dist

import elmix
from elmix.distributed import devices

# These may hold addresses or paths, so only their names are shown.
_PREFIXES = ("CUDA_", "NCCL_", "TORCH_", "GLOO_", "NVIDIA_TF32")


def describe_machine(gpus: int) -> dict[str, str]:
    module = torch.get_device_module(devices.GPU)
    names = Counter(module.get_device_name(index) for index in range(gpus))
    toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    has_nccl = gpus and dist.is_nccl_available()
    return {
        "elmix": elmix.__version__,
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "torch": f"{torch.__version__}, {toolkit.replace('CUDA None', 'built without CUDA')}",
        "NCCL": ".".join(map(str, torch.cuda.nccl.version())) if has_nccl else "none",
        "driver": _driver(),
        "GPUs": ", ".join(f"{count} × {name}" for name, count in names.items()) or "none",
        "variables": " ".join(sorted(n for n in os.environ if n.startswith(_PREFIXES))) or "none",
    }


def _driver() -> str:
    command = ["nvidia-smi", "--query-gpu=driver_version,compute_mode", "--format=csv,noheader"]
    with suppress(OSError, IndexError, subprocess.SubprocessError):
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
        return answer.stdout.splitlines()[0]
    return "unknown"
